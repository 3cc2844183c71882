/** O_TMPFILE, the flags of renameat2, and overlayfs, which needs them all. */
import t from 'tap';
import { PYTHON_CALLS } from '../support/exchange.js';
import { Rig } from '../support/rig.js';

const python = (rig, script) => rig.python(`${PYTHON_CALLS}\nos.chdir(M)\n${script}`);
const LIST = `list() { (cd $1; find . -mindepth 1 -printf '%p %y %m\\n' | sort; grep -r '' . | sort); }`;

/** Runs a script with the overlay on $T/merged. The mount namespace takes the overlay away when the script ends. */
const inOverlay = (rig, layers, script) =>
  rig.sh(`unshare --mount bash --norc -euo pipefail -c "$SCRIPT"`, {
    env: {
      SCRIPT: `${LIST}; mkdir -p $T/merged ${layers}/{upper,work}
        mount -t overlay overlay -o userxattr,lowerdir=$T/lower,upperdir=${layers}/upper,workdir=${layers}/work $T/merged
        cd $T/merged; ${script}; list .; cd /; umount $T/merged`,
    },
  });

const LOWER = `mkdir -p $T/lower/{kept,emptied,remade/sub,removed}; cd $T/lower
  for f in edited deleted renamed replaced chmodded kept/f emptied/f remade/sub/f removed/f; do echo $f >$f; done
  echo fixed >readonly; chmod 444 readonly; ln -s edited symlink`;
const WORK = `echo more >>edited; rm deleted emptied/f symlink; mv renamed kept/moved; chmod 600 chmodded; touch readonly
  echo new >new; mv new replaced; rm -r remade removed; mkdir remade; echo again >remade/g; ln edited linked`;

for (const coherence of ['journal', 'strict']) {
  t.test(`unnamed files, exchanges and overlayfs (${coherence})`, async (t) => {
    const files = { a: 'A', 'd/': '', 'd/f': 'D', 'p/': '', 'p/e/': '', 'p/e/f': 'E' };
    const rig = await Rig.start(t, { files, mount: ['--coherence', coherence] });
    await rig.sh('grep -r "" $M');
    if (coherence === 'journal') await rig.first.goOffline();
    const output = await python(
      rig,
      `fd, private, dropped = unnamed('.'), unnamed('.', os.O_EXCL), unnamed('p')
for each in fd, private, dropped: os.write(each, b'whole'); os.fsync(each)
print(os.fstat(fd).st_nlink, os.pread(fd, 9, 0), sorted(os.listdir('.')), error(link, private, 'n'), error(link, fd, 'a'))
link(fd, 'n'); os.write(fd, b'+')
print(os.fstat(fd).st_nlink, os.stat('n').st_ino == os.fstat(fd).st_ino)
os.chdir('d'); exchange('../d', '../p/e'); print(os.getcwd()[len(M):]); os.chdir(M)
exchange('a', 'd'); print(error(exchange, 'a', 'none'), error(exchange, 'p', 'p/e'), open('d').read(), os.listdir('a'))`,
    );
    t.equal(output, "0 b'whole' ['a', 'd', 'p'] ENOENT EEXIST\n1 True\n/p/e\nENOENT EINVAL A ['f']");
    if (coherence === 'journal') {
      await rig.first.crash();
      rig.first.link.up();
      await rig.first.mount();
    }
    t.strictSame(await rig.first.sync(), []);
    const contents = (where) => rig.sh(`cd ${where}; grep -r '' . | sort | xargs; stat -c %a n`);
    t.equal(await contents('$S'), './a/f:E ./d:A ./n:whole+ ./p/e/f:D\n640');

    await contents('$M');
    await python(rig, `os.chdir(S); exchange('a', 'p/e'); exchange('d', 'n'); exchange('d', 'p')`);
    await rig.first.sync();
    t.equal(await rig.sh('cd $M; cat a/f d/e/f n p'), 'DEAwhole+', "the server's own exchanges show");

    await rig.sh(LOWER);
    const expected = await inOverlay(rig, '$T/local', WORK);
    t.equal(await inOverlay(rig, '$M', WORK), expected, 'an overlay behaves as on a local disk');
    t.strictSame(await rig.first.sync(), []);
    t.equal(await inOverlay(rig, '$M', 'true'), expected, 'and can be mounted again');
    await rig.first.umount();
    t.equal(await inOverlay(rig, '$S', 'true'), expected, 'the server has the whole layer');
  });
}

t.test('an overlay works with a server that is not root', async (t) => {
  const rig = new Rig(t);
  const options = await rig.asUser(1234);
  await rig.sh(`mkdir ${rig.stateDir}; chown 1234:1234 $S $HOME ${rig.stateDir}; chmod 755 ${rig.root}; ${LOWER}`);
  await rig.serve([], options);
  await (await rig.addClient()).mount();
  const expected = await inOverlay(rig, '$T/local', WORK);
  t.equal(await inOverlay(rig, '$M', WORK), expected);
  t.strictSame(await rig.first.sync(), []);
  t.equal(await inOverlay(rig, '$M', 'true'), expected);
  t.strictSame(await rig.first.sync(), []);
});

t.test(
  'without a journal, and on fuse-native, the calls fail with the errnos that make programs fall back',
  async (t) => {
    const rig = await Rig.start(t, { files: { a: 'A', b: 'B' }, mounts: 0 });
    const client = await rig.addClient();
    for (const flags of ['--coherence close-to-open', '--driver fuse-native']) {
      client.cache += '-next';
      await client.mount(...flags.split(' '));
      const script = `print(error(unnamed, '.'), error(exchange, 'a', 'b'), error(rename2, 'a', 'c', 4))`;
      t.match(await python(rig, script), /^(ENOTSUP|EOPNOTSUPP) EINVAL EINVAL$/, flags);
      await client.umount();
    }
    t.equal(await rig.sh('cat $S/*'), 'AB');
  },
);

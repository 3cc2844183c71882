/** The command line of sshfs. */
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import t from 'tap';
import { flagsFor } from '../../dist/cli/mount-options.js';
import { mountAt } from '../../dist/fuse/mount-table.js';
import { eventually, ROOT } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { sshRig } from '../support/ssh.js';
import { freePort } from '../support/styx.js';

const as = (uid) => `setpriv --reuid=${uid} --regid=${uid} --clear-groups`;
const SETUPS = ['coherence=journal', 'coherence=strict', 'coherence=close-to-open', 'driver=fuse-native'];

t.test('each option in the manual has the fate that the manual gives it', async (t) => {
  const fateOf = (option) => {
    try {
      return flagsFor(option).length > 0 ? 'Options that work' : 'Options that are accepted';
    } catch ({ message }) {
      return /is not supported: \w/.test(message) ? 'Options that are refused' : message;
    }
  };
  const sections = readFileSync(`${ROOT}docs/sshfs.md`, 'utf8').split('\n## ');
  const listed = sections
    .filter((section) => section.startsWith('Options that'))
    .flatMap((section) =>
      [...section.matchAll(/^\| (`.*?) \|/gm)]
        .flatMap(([, cell]) => cell.match(/(?<=^`|, `)[^`]+/g))
        .map((option) => [option.replace(/=N$/, '=1'), section.split('\n')[0]]),
    );
  t.ok(listed.length > 90);
  t.strictSame(
    listed.map(([option]) => [option, fateOf(option)]),
    listed,
  );
});

t.test('the flags of sshfs reach ssh, before or after the folders', async (t) => {
  const rig = await sshRig(t);
  const { port } = rig.first.link;
  await rig.sh(`echo served >$S/f; sed -i /^Port/d $T/config`);
  const lines = [
    `jcfs far:$S $M -p ${port} -C -s -F $T/config -o reconnect,idmap=user,cache_dir=$C`,
    `jcfs -F $T/config -p${port} -ocompression=yes far:$S -o kernel_cache,cache=yes,delay_connect,cache_dir=$C $M`,
    `mount.fuse3 far:$S $M -t jcfs -o port=${port},identityfile=$T/user,compression=yes,ssh_command="ssh -F $T/config",cache_dir=$C`,
  ];
  await rig.sh('head -c 4M /dev/zero | tr "\\0" x >$T/text');
  for (const [index, line] of lines.entries()) {
    const before = rig.first.link.totalBytes;
    t.equal(
      await rig.sh(`${line}; cat $M/f; cp $T/text $M/${index}; jcfs umount $M; cmp $T/text $S/${index}`),
      'served',
      line,
    );
    t.ok(rig.first.link.totalBytes - before < 1 << 20);
  }
});

t.test(
  'servers that differ only by -p have their own caches, and the mount table has the source as given',
  async (t) => {
    const rig = await sshRig(t);
    const mount = (port) => `XDG_CACHE_HOME=$T/caches jcfs far:~/ $M -F $T/config -p ${port} -Co ro`;
    t.match(
      await rig.sh(`${mount(rig.first.link.port)}; findmnt -rno source,options $M; jcfs umount $M`),
      /^far:~\/ ro,/,
    );
    t.match(await rig.attempt(mount(await freePort())), { status: 1, stderr: /Connection refused/ });
  },
);

t.test("a user's default cache is not in the home folder of root, which mount.fuse names", async (t) => {
  const script = `import('${ROOT}dist/host/default-folders.js').then((folders) => {
    process.seteuid('nobody');
    console.log(folders.cacheHome());
  })`;
  const { stdout } = spawnSync(process.execPath, ['-e', script], { env: { HOME: '/root' }, encoding: 'utf8' });
  t.match(stdout, /^\/(?!root).*\.cache\/jcfs\n$/);
});

for (const setup of SETUPS) {
  t.test(`root's mount is usable by the user that uid, gid and umask name (${setup})`, async (t) => {
    const rig = await Rig.start(t, {
      files: { f: 'old\n' },
      mount: ['-o', `${setup},allow_other,uid=1000,gid=1000,umask=027`],
    });
    await rig.sh(`${as(1000)} sh -ec 'cd $M; echo more >>f; mkdir d; cp -p f d/g; chown 1000:1000 f'; jcfs sync $M`);
    t.equal(await rig.sh('stat -c "%u %g %a" $M/f $M/d $M/d/g | uniq'), '1000 1000 750');
    t.equal(await rig.sh('stat -c "%u %g %a" $S/f; stat -c %u $S/d/g; cat $S/d/g'), '0 0 644\n0\nold\nmore');
    t.match(await rig.attempt(`${as(1001)} cat $M/f`), { status: 1, stderr: /Permission denied/ });
  });
}

t.test('with --trust-ids, copying the owner that is shown leaves the real one', async (t) => {
  const rig = await Rig.start(t, { files: { f: '' }, serve: ['--trust-ids'], mount: ['-o', 'uid=1000'] });
  t.equal(await rig.sh('chown 1000:7 $M/f; jcfs sync $M; stat -c "%u %g" $M/f $S/f'), '1000 7\n0 7');
});

t.test('allow_root keeps other users out', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'secret' }, mount: ['-o', 'allow_root'] });
  t.match(await rig.sh('grep " $M " /proc/mounts; cat $M/f; stat -c " %a" $S'), /allow_other.*\nsecret 755/);
  t.match(await rig.attempt(`${as(1000)} cat $M/f`), { status: 1, stderr: /Permission denied/ });
});

for (const driver of ['direct', 'fuse-native']) {
  t.test(`sshfs_sync makes each write wait, and auto_unmount clears a killed mount (${driver})`, async (t) => {
    const rig = await Rig.start(t, { mount: ['-o', `sshfs_sync,auto_unmount,driver=${driver}`] });
    rig.first.link.roundTripMs = 100;
    const seen = await rig.python(`
os.write(os.open(M + '/f', os.O_WRONLY | os.O_CREAT), b'synced')
print(open(S + '/f').read())`);
    t.equal(seen, 'synced');
    await rig.first.remount();
    t.equal(await rig.sh('cat $M/f'), 'synced', 'the end of one mount leaves the next alone');
    await rig.first.crash();
    await t.resolves(eventually(() => !mountAt(rig.first.path)));
  });
}

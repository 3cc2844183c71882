import t from 'tap';
import { between } from '../../support/assertions.js';
import { diodRig, serveWithDiod, hideControlTree, speakOnly } from '../../support/foreign.js';
import { eventually } from '../../support/processes.js';
import { Rig } from '../../support/rig.js';

const LARGE = 'x'.repeat(1 << 20);
const IO_ERROR = { status: 1, stdout: /^$/, stderr: /Input\/output error/ };

async function bytesDuring({ link }, work) {
  const before = link.totalBytes;
  await work();
  return link.totalBytes - before;
}

t.test('a foreign server is detected, and its files are cached on disk and checked at each open', async (t) => {
  const rig = await diodRig(t, { files: { large: LARGE, f: '' } });
  t.hasStrict(await rig.first.status(), { coherence: 'close-to-open', state: 'online' });
  await rig.sh('cmp $M/large $S/large');
  await rig.first.umount();
  await t.rejects(
    rig.first.mount('--coherence', 'journal'),
    /not a jcfs controller/,
    'journal mode is refused, and the cache is kept',
  );
  await rig.first.mount();
  between(t, await bytesDuring(rig.first, () => rig.sh('cmp $M/large $S/large')), 1, 2000, 'bytes for the check');
  const rewrites = 'for i in $(seq -w 30); do echo v$i >$S/f; touch -d @1000000000 $S/f; [ $(cat $M/f) = v$i ]; done';
  await t.resolves(rig.sh(rewrites), "a rewrite with the same size and time shows, although diod's version stays 0");
  t.equal(
    await rig.sh('echo longer than before >$S/t; mv $S/t $S/f; cat $M/f; test ! -e $M/n; echo n >$S/n; cat $M/n'),
    'longer than before\nn',
  );
  t.match(await rig.attempt('jcfs pin $M/f'), { status: 1, stderr: /needs a journal/ });
  t.match(await rig.sh('jcfs prune $M --all; jcfs check $M'), /freed 1 MiB.*\n.*: ok/);
});

t.test('a check takes one flight, and is not misled by a fid that has followed its file elsewhere', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'old' }, mounts: 0 });
  hideControlTree((await rig.addClient()).link);
  await rig.first.mount();
  const [TGETATTR, TWALK] = [24, 110];
  const flights = [];
  await rig.sh('sleep 0.1; cat $M/f');
  rig.first.link.filter = (chunk, direction) => direction === 'down' || flights.push(chunk);
  await rig.sh('cat $M/f');
  // A clunk of the last cat's fid can share the packet.
  const typesIn = (chunk) => (chunk.length < 5 ? [] : [chunk[4], ...typesIn(chunk.subarray(chunk.readUInt32LE()))]);
  t.match(flights.map((chunk) => `,${typesIn(chunk)},`).join(' '), `,${TGETATTR},${TWALK},`);
  t.equal(await rig.sh('mv $S/f $S/g; echo another >$S/f; cat $M/f $M/g'), 'another\nold');
});

t.test("a writer that asks for the size gets the server's", async (t) => {
  const rig = await diodRig(t, { files: { log: 'x' } });
  const script = `ours, theirs = (os.open(root + '/log', os.O_WRONLY | os.O_APPEND) for root in (M, S))
for _ in range(3): os.write(ours, b'a'); os.write(theirs, b'b'); os.fstat(ours)
print(open(S + '/log').read())`;
  t.equal(await rig.python(script), 'xababab');
});

t.test('within the window nothing is asked, not even for a missing name', async (t) => {
  const rig = await diodRig(t, { files: { 'd/f': 'old\n' }, mount: ['--window', '1h'] });
  const look = () => rig.sh('cat $M/d/f; ls $M/d; test -e $M/d/n || echo missing');
  await look();
  await rig.sh('echo new | tee $S/d/n >$S/d/f');
  t.equal(await rig.first.requestsDuring(async () => t.equal(await look(), 'old\nf\nmissing')), 0);
  await rig.sh('jcfs sync $M');
  t.equal(await look(), 'new\nf\nn');
});

t.test('none caches nothing, and fails without its server', async (t) => {
  const rig = await diodRig(t, { files: { large: LARGE }, mount: ['--coherence', 'none'] });
  await rig.sh('cmp $M/large $S/large');
  t.ok((await bytesDuring(rig.first, () => rig.sh('cmp $M/large $S/large'))) > LARGE.length);
  await rig.first.goOffline();
  t.match(await rig.attempt('cat $M/large'), IO_ERROR);
});

t.test('what is cached is read offline, and an open file outlives a restart of the server', async (t) => {
  const rig = await diodRig(t, { files: { hot: 'hot\n', cold: 'cold\n' } });
  const working = rig.sh(
    'exec 3>>$M/log; echo one >&3; touch $T/ready; until [ -e $T/go ]; do sleep 0.02; done; echo two >&3; cat $S/log',
  );
  await rig.sh('until [ -e $T/ready ]; do sleep 0.02; done; ls $M; cat $M/hot');
  await rig.diod.stop('SIGKILL');
  t.equal(await rig.sh('cat $M/hot; ls $M | xargs'), 'hot\ncold hot log');
  for (const command of ['cat $M/cold', 'touch $M/new', 'tee -a $M/hot'])
    t.match(await rig.attempt(command), IO_ERROR, command);
  await serveWithDiod(rig);
  await rig.sh('touch $T/go');
  t.equal(await working, 'one\ntwo');

  await rig.first.umount();
  rig.first.link.cut();
  await rig.first.mount();
  t.equal(await rig.sh('cat $M/hot'), 'hot', 'it also starts offline');
});

t.test('a server that stalls, or answers nonsense, gives an error and poisons nothing', async (t) => {
  const rig = await diodRig(t, { files: { a: LARGE, b: LARGE } });
  const { link } = rig.first;
  const spoilers = {
    'a wrong type': (chunk) => chunk[4] === 117 && (chunk[4] = 25),
    'an unknown tag': (chunk) => chunk[4] === 117 && chunk.writeUInt16LE(60_000, 5),
    'a count beyond the frame': (chunk) => chunk[4] === 117 && chunk.writeUInt32LE(1 << 30, 7),
    'a frame beyond msize': (chunk) => chunk[4] === 117 && chunk.writeUInt32LE(1 << 30, 0),
    'an impossible size': (chunk) => chunk[4] === 25 && chunk[29] === 0x81 && chunk.fill(0xff, 56, 64),
  };
  for (const [name, spoil] of Object.entries(spoilers)) {
    let spoiled = 0;
    link.filter = (chunk, direction) => (direction === 'down' && spoil(chunk) && spoiled++, true);
    t.match(await rig.attempt('cat $M/a >/dev/null'), IO_ERROR, name);
    t.ok(spoiled > 0, 'a reply was spoiled');
  }
  link.filter = () => true;
  await rig.sh('cmp $M/a $S/a');
  link.stall();
  t.match(await rig.attempt('cat $M/b'), IO_ERROR, 'silence');
  link.up();
  await eventually(async () => (await rig.attempt('cmp $M/b $S/b')).status === 0);
});

for (const dialect of ['9P2000', '9P2000.u']) {
  t.test(`a server that speaks only ${dialect}`, async (t) => {
    const rig = await Rig.start(t, { files: { 'd/old': 'old\n', large: LARGE }, mounts: 0 });
    const client = await rig.addClient();
    speakOnly(client.link, dialect);
    await client.mount();
    t.equal((await client.status()).coherence, 'close-to-open');
    const script = `cd $M; cmp large $S/large; mkdir e; echo new >d/t; mv d/t d/old; echo more >>d/old; chmod 600 d/old; truncate -s 6 d/old
      mv d/old e/moved; cp -p e/moved copy; rmdir d; cd $S; echo * e/* $(cat copy) $(stat -c %a copy)`;
    t.equal(await rig.sh(script), 'copy e large e/moved new mo 600');
    const tries = `def error(call, *args):
    try: call(*args)
    except OSError as failure: return errno.errorcode[failure.errno]
os.chdir(M); print(error(os.rename, 'copy', 'e/x'), error(os.setxattr, 'copy', 'user.a', b'1'), error(os.symlink, 'copy', 's'), error(os.link, 'copy', 'h'))`;
    t.equal(await rig.python(tries), `EXDEV ENOTSUP ${dialect === '9P2000' ? 'EPERM EPERM' : 'None None'}`);
  });
}

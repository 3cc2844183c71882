import { writeFileSync } from 'node:fs';
import t from 'tap';
import { buildRelease, RELEASES } from '../compatibility/releases.js';
import { between } from '../support/assertions.js';
import { Group } from '../support/groups.js';
import { eventually, MAIN, startUntil } from '../support/processes.js';
import { manyFiles } from '../support/scratch.js';

/** Keeps a file open for appending, and one that it has removed and never read, until $T/go is there. */
const HOLDER = `
import time
log, removed = os.open(M + '/log', os.O_WRONLY | os.O_APPEND | os.O_CREAT), os.open(M + '/removed', os.O_RDONLY)
os.unlink(M + '/removed'); os.write(log, b'before '); os.fsync(log)
open(os.environ['T'] + '/holding', 'w')
while not os.path.exists(os.environ['T'] + '/go'): time.sleep(0.05)
os.write(log, b'after'); os.fsync(log)
print(os.pread(removed, 3, 20 << 20).decode())`;

t.test('what a leader knew carries over to the next', async (t) => {
  const files = { ...manyFiles(1000), 'watched/f': '' };
  const group = await Group.start(t, { scheme: 'tls', files, mounts: 0 });
  const { rig } = group;
  const { a, b, c } = group.members;
  const addKey = async (name, member) => {
    writeFileSync(`${rig.root}/${name}.key`, await rig.jcfs('key', 'add', name, '--state-dir', member.stateDir));
    return ['--key-file', `${rig.root}/${name}.key`];
  };
  const [kept, revoked] = [await addKey('kept', c), await addKey('revoked', a)];
  await rig.jcfs('key', 'revoke', 'revoked', '--state-dir', b.stateDir);
  await rig.sh('head -c 20M /dev/urandom >$Sa/removed; echo -n end >>$Sa/removed');
  await group.untilEqual();

  const client = await (await group.addClient([...kept, '--prefetch', 'off'])).mount();
  const READ_ALL = 'find $M/d* -type f -exec cat {} + | md5sum; ls -liR --full-time $M/d* | md5sum';
  const contents = await rig.sh(READ_ALL);
  const watch = [MAIN, 'watch', `${client.path}/watched`, '--position-file', `${rig.env.T}/position`];
  const watcher = await startUntil(process.execPath, watch, /watching/);
  // One change only: touch makes two, and the watch could be stopped between them.
  await rig.sh('mkdir $Sa/watched/early');
  await eventually(() => watcher.output.includes('early'));
  await watcher.stop();
  await rig.sh('touch $M/watched/unseen');
  const holder = rig.python(HOLDER);
  await rig.sh('until [ -e $T/holding ]; do sleep 0.05; done');
  await client.sync();

  const before = await client.status();
  await a.kill();
  await rig.sh('echo meanwhile >$M/meanwhile');
  const leader = await group.leader(a);
  await client.sync();
  const after = await client.status();
  between(t, after.bytesReceived - before.bytesReceived, 100, 8192, 'bytes that the failover costs');
  t.equal(await client.requestsDuring(async () => t.equal(await rig.sh(READ_ALL), contents)), 0, 'no revalidation');

  await rig.sh('touch $T/go');
  t.equal(await holder, 'end', 'an open file without a name is still there');
  t.equal(await rig.sh('cat $Sb/log $Sc/log $Sc/meanwhile'), `${'before after'.repeat(2)}meanwhile`);

  const resumed = await startUntil(process.execPath, watch, /unseen/);
  await resumed.stop();
  t.notMatch(resumed.output, /early/, 'a watch goes on from its position');

  await t.rejects((await group.addClient(revoked, leader)).mount(), /refused the key/);
  await a.start();
  await group.untilInSync();
  await group.untilEqual();
  for (const { stateDir } of [a, b, c])
    t.match(await rig.jcfs('key', 'list', '--state-dir', stateDir), /^first .*\nkept [^\n]*$/);

  t.test('a mount of the first release works with each leader', async (t) => {
    const old = await group.addClient(kept, leader);
    old.main = `${await buildRelease(RELEASES[0])}/dist/cli/main.js`;
    await old.mount();
    await rig.sh(`echo old >${old.path}/old; cat ${old.path}/meanwhile`);
    await old.jcfs('sync', old.path);
    await group.jcfs('handover', 'a');
    // That release knows one address, so an administrator must point it at the new leader.
    leader.link.targetPort = a.port;
    leader.link.cut();
    leader.link.up();
    await rig.sh(`echo again >>${old.path}/old`);
    await eventually(() =>
      old.jcfs('sync', old.path).then(
        () => true,
        () => false,
      ),
    );
    t.equal(await rig.sh('cat $Sa/old'), 'old\nagain');
  });
});

t.test('files that are in use when the leader changes', async (t) => {
  const group = await Group.start(t, { files: { doc: 'whole' } });
  const { rig } = group;
  const { a } = group.members;
  await (await group.addClient(['--coherence', 'none'])).mount();
  const handOver = (name) => `os.system('jcfs group handover g ${name} ${group.etcdFlags.join(' ')} >/dev/null')`;
  const scratch = await rig.python(`fd = os.open(os.environ['M2'] + '/scratch', os.O_RDWR | os.O_CREAT)
os.write(fd, b'named,'); os.unlink(os.environ['M2'] + '/scratch'); os.write(fd, b'removed,'); os.fsync(fd)
${handOver('b')}
os.write(fd, b'moved'); os.fsync(fd); print(os.pread(fd, 100, 0).decode())`);
  t.equal(scratch, 'named,removed,moved', 'a mount without a journal keeps a file that it has removed');
  await group.untilInSync();
  await group.jcfs('handover', 'a');
  await group.untilInSync();
  t.equal(await rig.sh('cat $M/doc'), 'whole');
  await rig.sh('head -c 40M /dev/urandom >$T/new');
  a.link.bitsPerSecond = 80e6;
  await rig.sh('mv $T/new $Sa/doc; until [ -s $Sb/.jcfs-* ] && [ -s $Sc/.jcfs-* ]; do sleep 0.02; done');
  await eventually(async () => (await rig.sh('stat -c %s $M/doc')) === String(40 << 20));
  await rig.sh('echo others go on >$M/other; sync $M/other');
  await a.kill();
  a.link.bitsPerSecond = Infinity;
  await group.leader(a);
  await rig.first.sync();
  t.equal(await rig.sh('cat $M/doc $M/other'), 'wholeothers go on', 'a half-copied file does not replace the last');
  await a.start();
  await group.untilInSync();
  t.notMatch(await group.untilEqual(), '.jcfs-');
  t.equal(a.setAside().doc.length, 40 << 20, 'the former leader has kept it');
});

t.test('a member is not in sync while it lacks an outside edit that a mount has built on', async (t) => {
  const group = await Group.start(t, { members: 'ab', flags: ['--min-copies', '1'] });
  const { rig } = group;
  const { a, b } = group.members;
  await b.stop();
  await eventually(async () => (await group.registry.read()).record.inSync.length === 1);
  await rig.sh(
    'head -c 12M /dev/urandom >$T/new; mv $T/new $Sa/large; jcfs sync $M; echo end >>$M/large; sync $M/large',
  );
  a.link.bitsPerSecond = 50e6;
  await b.start();
  await group.untilInSync();
  await a.kill();
  await group.leader(a);
  t.equal(await rig.sh('cmp $Sa/large $Sb/large && tail -c 4 $Sb/large'), 'end');
});

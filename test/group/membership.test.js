import t from 'tap';
import { between } from '../support/assertions.js';
import { Group } from '../support/groups.js';
import { eventually, MAIN, run } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { manyFiles } from '../support/scratch.js';
import { freePort } from '../support/styx.js';
import { rot } from './rot.js';

t.test('from a lone controller to a group, while in use', async (t) => {
  const rig = await Rig.start(t, { files: { ...manyFiles(200), 'unseen/deep/f': 'never listed', doc: 'doc' } });
  await rig.sh('head -c 8M /dev/urandom >$S/large; jcfs sync $M');
  const READ_ALL = 'cat $M/d*/* $M/doc $M/large | md5sum';
  await rig.sh(READ_ALL);
  const group = await Group.start(t, { rig, members: '', mounts: 0 });
  const [a, b, c] = [await group.prepare('a'), await group.prepare('b'), await group.prepare('c')];

  t.test('it founds a group without its cache noticing', async (t) => {
    await rig.server.stop();
    await rig.sh('echo " and more" >>$M/doc');
    Object.assign(a, { folder: rig.export, stateDir: rig.stateDir });
    rig.env.Sa = a.folder;
    rig.first.link.targetPort = (await a.start()).port;
    await group.leader();
    t.strictSame(await rig.first.sync(), []);
    t.equal(await rig.first.requestsDuring(() => rig.sh(READ_ALL)), 0);
    t.equal(await rig.sh('cat $Sa/doc'), 'doc and more');
  });

  t.test('members join on an empty folder and on a copy, under writes', async (t) => {
    const writer = rig.sh(
      'for ((n = 0; ; n++)); do echo $n >>$M/log; sync $M/log; [ ! -e $T/stop ] || break; done; echo $n',
    );
    await b.start();
    await group.untilInSync('ab');
    await rig.sh('cp -r $Sa/. $Sc; echo outdated >$Sc/doc; echo own >$Sc/own; rm -r $Sc/unseen $Sc/log');
    const before = a.link.totalBytes;
    await c.start();
    await group.untilInSync();
    between(t, a.link.totalBytes - before, 1000, 4 << 20, 'bytes for the copy, which has 8 MiB');
    await rig.sh('touch $T/stop');
    t.equal(await rig.sh(`seq 0 ${await writer} | cmp - $Sc/log && echo same`), 'same');
    t.match(await group.untilEqual(), './unseen/deep/f');
    t.strictSame(c.setAside(), { doc: 'outdated\n', own: 'own\n' });
  });

  t.test('status and metrics show epoch, roles and lag', async (t) => {
    const port = await freePort();
    await a.stop();
    a.flags = ['--metrics', String(port)];
    await a.start();
    await group.untilInSync();
    t.equal(await group.jcfs('handover', 'a'), 'a leads g');
    await group.untilInSync();
    const status = JSON.parse(await group.jcfs('status', '--json'));
    t.hasStrict(status, { epoch: 3, leader: 'a', minCopies: 2, unavailable: null });
    const states = { a: 'leader', b: 'in-sync', c: 'in-sync' };
    t.hasStrict(
      status.members,
      [a, b, c].map(({ name, address }) => ({ name, address, state: states[name] })),
    );
    t.match(
      await group.jcfs('status'),
      /^g: epoch 3, led by a, at least 2 in sync\n {2}a {2}tcp\S+ {2}leader\n {2}b .* in-sync .*lag/,
    );
    const metric = async (name) =>
      Number(
        new RegExp(`^jcfs_group_${name}\\{.*member="a".* (\\d+)$`, 'm').exec(
          await (await fetch(`http://127.0.0.1:${port}/metrics`)).text(),
        )[1],
      );
    t.strictSame(await Promise.all(['epoch', 'is_leader', 'in_sync_members'].map(metric)), [3, 1, 3]);
    process.kill(c.pid, 'SIGSTOP');
    await rig.sh('head -c 1M /dev/urandom >$Sa/lag');
    await eventually(async () => (await metric('lag_bytes')) >= 1 << 20).finally(() => process.kill(c.pid, 'SIGCONT'));
    await group.untilInSync();
    await group.untilEqual();
  });

  t.test('verify repairs silent damage, on a follower and on the leader', async (t) => {
    const listing = await a.listing();
    t.match(await group.jcfs('verify'), /^compared 205 files on a, ., .: all agree$/);
    await rot(b, 'doc', 0, () => group.untilInSync());
    await rot(a, 'large', 5 << 20, async () => {
      await group.untilInSync();
      await group.jcfs('handover', 'a');
      await group.untilInSync();
    });
    t.not(await a.listing(), listing);
    const output = await group.jcfs('verify');
    t.match(output, /^doc: repaired on b$/m);
    t.match(output, /^large: repaired on a$/m);
    t.equal(await group.untilEqual(), listing);
    t.match(b.setAside().doc, /^[^d]oc and more/);
    t.equal(a.setAside().large.length, 8 << 20);

    await rig.sh('echo end | dd of=$Sa/sparse bs=1 seek=1T status=none');
    await eventually(() => rig.sh('tail -c 4 $Sb/sparse | grep end').catch(() => undefined));
    await rig.sh('echo bad | dd of=$Sb/sparse bs=1 seek=1T conv=notrunc status=none');
    t.match(await group.jcfs('verify'), /^compared 206 files/m, 'holes are not read');
    const kept = `${b.stateDir}/set-aside/*/sparse`;
    t.equal(await rig.sh(`tail -qc 4 $Sb/sparse ${kept}; rm $Sa/sparse ${kept}`), 'end\nbad');
    await eventually(() => rig.sh('ls $Sa $Sb $Sc').then((names) => !names.includes('sparse')));
    await group.untilEqual();
  });

  t.test('bad starts and commands are refused in one line, and change nothing', async (t) => {
    const [listing, members] = [await a.listing(), (await group.status()).members.map(({ name }) => name)];
    const d = await group.prepare('d');
    delete group.members.d;
    t.teardown(() => d.link.close());
    const refuses = async (args, pattern) => {
      const { status, stdout, stderr } = await run(process.execPath, [MAIN, ...args], { env: rig.env });
      t.strictSame([status, stdout, stderr.trim().split('\n').length], [1, '', 1], stderr);
      t.match(stderr, pattern);
    };
    const withFlag = (member, flag, value) => member.args.map((arg, at, all) => (all[at - 1] === flag ? value : arg));
    await refuses(withFlag(d, '--member', 'b'), /has another member named b/);
    await refuses(withFlag(d, '--etcd', `http://127.0.0.1:${await freePort()}`), /etcd/);
    await refuses(withFlag(d, '--group', 'a/b'), /name of a group/);
    await refuses(withFlag(d, '--advertise', 'tcp://0.0.0.0:1'), /--advertise/);
    await refuses(withFlag(d, '--state-dir', `${d.folder}/state`), /cannot keep its state within/);
    await refuses(['serve', d.folder, '--state-dir', d.stateDir, '--member', 'd'], /need --group/);
    await rig.sh('echo 1 >$Sd/thesis; echo 2 >$Sd/photos; echo 3 >$Sd/doc');
    await refuses(d.args, /holds other data than the group g/);
    t.equal(await rig.sh('cat $Sd/*'), '3\n2\n1');
    await refuses(d.args.with(1, b.folder), /in use by another member/);
    await refuses(d.args.with(1, `${b.folder}/unseen`), /in use by another member/);
    await c.stop();
    await refuses(c.args.with(1, d.folder), /holds other data, and is not the folder of the member c/);
    await refuses(withFlag(c, '--group', 'h'), /belongs to the member c of the group g/);
    await refuses(['serve', c.folder, '--state-dir', c.stateDir, '--no-listen'], /member of the group g: give --group/);
    const command = (...args) => ['group', ...args, ...group.etcdFlags];
    await refuses(command('status', 'h'), /no group named h/);
    await refuses(command('handover', 'g', 'c'), /c is not in sync/);
    await refuses(command('handover', 'g', 'z'), /no member named z/);
    await refuses(command('rebuild', 'g', '--from', 'b'), /is serving/);
    const { targetPort } = a.link;
    a.link.targetPort = await freePort();
    await refuses(command('rebuild', 'g', '--from', 'b'), /the leader a does not answer/);
    a.link.targetPort = targetPort;
    await eventually(async () => !(await group.registry.read()).record.inSync.includes('c'));
    await refuses(command('remove', 'g', 'b'), /fewer than 2 members would be in sync/);
    t.strictSame([await a.listing(), (await group.status()).members.map(({ name }) => name)], [listing, members]);
  });

  t.test('a member comes back with a new disk, and the leader leaves', async (t) => {
    await rig.sh(`rm -r $Sc; mkdir $Sc`);
    await t.rejects(c.start(), /is empty, and is not the folder of the member c/);
    await rig.sh(`rm -r ${c.stateDir}`);
    await c.start();
    await group.untilInSync();
    const listing = await group.untilEqual();
    t.equal(await group.jcfs('remove', 'a'), 'a has left g. Its folder is as it was');
    t.strictSame(await a.server.exited, [0, null]);
    await rig.sh('echo later >$M/later; sync $M/later');
    t.match(await group.untilEqual('bc'), './later');
    t.equal(await a.listing(), listing);
    t.strictSame(
      (await group.status()).members.map(({ name }) => name),
      ['b', 'c'],
    );
  });
});

t.test('a member with data is told what to do if an empty one has founded the group', async (t) => {
  const group = await Group.start(t, { members: 'a', mounts: 0 });
  const b = await group.prepare('b');
  await group.rig.sh('echo data >$Sb/file');
  await t.rejects(b.start(), /holds data, and the group g is empty: .* with another --group/);
  t.equal(await group.rig.sh('ls $Sa; cat $Sb/file'), 'data');
});

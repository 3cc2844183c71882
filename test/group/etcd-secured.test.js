import t from 'tap';
import { startEtcd } from '../support/etcd.js';
import { Group } from '../support/groups.js';
import { run, MAIN } from '../support/processes.js';
import { Rig } from '../support/rig.js';

t.test('a group works with TLS everywhere and a limited user of etcd, also after etcd restarts', async (t) => {
  const rig = new Rig(t);
  const etcd = await startEtcd({ tls: true, login: true });
  rig.cleanups.push(() => etcd.stop());
  const group = await Group.start(t, { rig, etcd, scheme: 'tls', files: { f: 'served' }, mounts: 0 });
  const { a } = group.members;
  await rig.sh(`umask 077; jcfs key add laptop --state-dir ${a.stateDir} >$T/key`);
  await (await group.addClient(['--key-file', `${rig.env.T}/key`])).mount();
  await rig.sh('cp $M/f $M/before; jcfs sync $M');

  await etcd.nodes[0].kill();
  await etcd.nodes[0].start();
  await group.untilInSync();
  const leader = await group.leader();
  await leader.stop();
  await group.leader(leader);
  await rig.sh('cp $M/f $M/after; jcfs sync $M');
  const others = Object.keys(group.members).filter((name) => name !== leader.name);
  t.match(await group.untilEqual(others), /\.\/after\n.*\.\/before\n.*\.\/f$/);

  const newcomer = await group.prepare('d');
  await rig.sh('echo wrong >$T/wrong');
  const mistakes = [
    [['--etcd-password-file', `${rig.env.T}/wrong`], /refuses the user jcfs/],
    [['--etcd-ca-file', etcd.options.etcdCertFile], /not from a trusted authority/],
  ];
  for (const [flags, cause] of mistakes)
    for (const args of [newcomer.args, ['group', 'status', group.name]]) {
      const { status, stderr } = await run(process.execPath, [MAIN, ...args, ...flags], { env: rig.env });
      t.same([status, /^jcfs: .*\n$/.test(stderr), cause.test(stderr)], [1, true, true], stderr.trim());
    }
});

import t from 'tap';
import { prefixOf } from '../../dist/group/registry.js';
import { Keyring } from '../../dist/serve/keys.js';
import { Group } from '../support/groups.js';
import { eventually } from '../support/processes.js';
import { attach, openFile } from '../support/styx.js';

async function untilLogged({ server }, pattern) {
  await eventually(() => pattern.test(server.output) || server.child.exitCode !== null);
  if (server.child.exitCode !== null) throw new Error(`the member has ended: ${server.output}`);
}

const untilSynced = (client) => eventually(() => client.sync().catch(() => undefined));

t.test('a minority acknowledges nothing, and neither does an old disk', async (t) => {
  const group = await Group.start(t, { files: { f: 'first' } });
  const { rig } = group;
  const { a, b, c } = group.members;
  await rig.sh('ls $M');

  const stock = await attach(t, a.port);
  const fid = await openFile(stock, 'f', 1);
  await Promise.all([b.kill(), c.kill()]);
  await t.rejects(stock.write(fid, 0, Buffer.from('F')), 'the leader alone answers no write');
  await rig.sh('echo offline >$M/g');
  await t.rejects(rig.first.sync());
  t.match((await group.status()).unavailable, /needs 2 members in sync/);
  await Promise.all([b.start(), c.start()]);
  await group.untilInSync();
  t.strictSame(await untilSynced(rig.first), []);
  t.equal(await rig.sh('cat $Sb/g'), 'offline', 'the group goes on unaided');

  // A disk that is restored from an image has its old inode numbers, and this has the same effect on the state.
  const follower = (await group.leader()) === b ? c : b;
  await follower.stop();
  await rig.sh(`cp -a ${follower.stateDir} $T/state`);
  await follower.start();
  await group.untilInSync();
  const floorOf = async () => (await group.registry.read()).floor.index;
  await rig.sh('echo acknowledged >$M/h; sync $M/h');
  const floor = await floorOf();
  await rig.sh('echo later >$M/i; sync $M/i');
  await eventually(async () => (await floorOf()) > floor);
  await Promise.all([a, b, c].map((member) => member.kill()));
  await rig.sh(`rm -r ${follower.stateDir} ${follower.folder}/[hi]; mv $T/state ${follower.stateDir}`);
  await follower.start();
  await untilLogged(follower, /has an old disk/);
  t.equal((await group.status()).leader, null);
  t.match(await group.jcfs('status'), new RegExp(`catching-up +${follower.name} has an old disk`));
  await Promise.all([a, b, c].filter((member) => member !== follower).map((member) => member.start()));
  await group.untilInSync();
  t.match(await group.untilEqual(), /\.\/h f[^]*\.\/i f/);
});

t.test('without etcd, and after its data or a majority is lost', async (t) => {
  const group = await Group.start(t, { files: { f: 'first' } });
  const { rig, etcd, registry } = group;
  const { a, b, c } = group.members;
  await rig.sh('cat $M/f');

  t.test('the group stops while etcd is down, and then goes on', async (t) => {
    await etcd.nodes[0].kill();
    await untilLogged(a, /no longer leading/);
    await rig.sh('echo offline >$M/g');
    await t.rejects(rig.first.sync());
    await etcd.nodes[0].start();
    await group.untilInSync();
    t.strictSame(await untilSynced(rig.first), []);
    t.match(await group.untilEqual(), './g f');
  });

  t.test('no member founds the group anew when etcd has lost it, until it is rebuilt', async (t) => {
    await c.stop();
    await registry.etcd.commit({ expect: {}, remove: [...(await registry.etcd.read(prefixOf('g'))).keys()] });
    await Promise.all([a, b].map((member) => untilLogged(member, /etcd has no group g.*jcfs group rebuild/)));
    await t.rejects(c.start(), /etcd has no group g/);
    await rig.sh('echo offline >$M/h');
    t.equal(await group.jcfs('rebuild', '--from', 'b'), 'b leads g, with what its disk holds');
    await c.start();
    await group.untilInSync();
    t.strictSame(await untilSynced(rig.first), []);
    t.match(await group.untilEqual(), './h f');
    t.strictSame([a.setAside(), c.setAside()], [{}, {}]);
  });

  t.test('a member that has fallen behind rebuilds it, and the others keep what it lacks', async (t) => {
    await rig.jcfs('key', 'add', 'stolen', '--state-dir', a.stateDir);
    await eventually(() => new Keyring(c.stateDir).ids().length === 1);
    await c.stop();
    await rig.jcfs('key', 'revoke', 'stolen', '--state-dir', a.stateDir);
    await rig.sh('echo second >$M/f; echo new >$M/new; sync $M/f $M/new');
    await Promise.all([a.kill(), b.kill()]);
    await c.start();
    await untilLogged(c, /c is not in sync/);
    await rig.sh('echo unsent >$M/unsent');
    await group.jcfs('rebuild', '--from', 'c');
    t.strictSame(await untilSynced(rig.first), []);
    t.equal(await rig.sh('cat $M/f $Sc/unsent; ls $M'), 'firstunsent\nf\ng\nh\nunsent');
    await Promise.all([a.start(), b.start()]);
    await group.untilInSync();
    await group.untilEqual();
    for (const member of [a, b]) t.hasStrict(member.setAside(), { f: 'second\n', new: 'new\n' }, member.name);
    await eventually(() => [a, b, c].every(({ stateDir }) => new Keyring(stateDir).ids().length === 0));
  });

  t.test('they also keep what only its folder lacks', async (t) => {
    await rig.sh('cp -a $Sc $T/backup; echo third >$M/f; echo late >$M/late; sync $M/f $M/late');
    await Promise.all([a, b, c].map((member) => member.kill()));
    await rig.sh('rm -r $Sc; mv $T/backup $Sc');
    await c.start();
    await eventually(async () => (await group.status()).leader === null);
    await group.jcfs('rebuild', '--from', 'c');
    await a.start();
    await group.untilInSync('ac');
    t.notMatch(await group.untilEqual('ac'), './late');
    t.hasStrict(a.setAside(), { f: 'third\n', late: 'late\n' });
  });

  t.test('a leader whose folder is emptied while the group is stopped deletes nothing', async (t) => {
    const listing = await a.listing();
    await a.stop();
    await c.stop();
    await rig.sh('rm -r $Sc/*');
    await c.start();
    await untilLogged(c, /the folder of c has been emptied/);
    await a.start();
    await group.untilInSync('ac');
    t.equal(await group.untilEqual('ac'), listing);
  });

  t.test('nor does one whose folder gets older files meanwhile', async (t) => {
    await group.jcfs('handover', 'c');
    await group.untilInSync('ac');
    const listing = await a.listing();
    await a.stop();
    await c.stop();
    await rig.sh('echo older >$Sc/f; rm $Sc/g');
    await c.start();
    await untilLogged(c, /waits for another member/);
    t.match(await group.jcfs('status'), /in-sync +c was stopped as the leader, and waits/);
    await a.start();
    await group.untilInSync('ac');
    t.equal(await group.untilEqual('ac'), listing);
    t.equal(c.setAside().f, 'older\n');
  });
});

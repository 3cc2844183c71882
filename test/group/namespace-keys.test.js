import t from 'tap';
import { startGroups } from '../support/namespace.js';
import { eventually } from '../support/processes.js';

const { rig, main, red, blue } = await startGroups(
  t,
  { main: { 'teams/': '' }, red: { r: 'red' }, blue: { b: 'blue' } },
  { scheme: 'tls' },
);
const key = (args, group = main) => rig.sh(`jcfs key ${args} --state-dir ${group.members.a.stateDir}`);
await key('add ann >$T/ann');
await key('add bob --read-only --folder teams >$T/bob');
await red.jcfs('attach', '--to', 'main', '--at', 'teams/red');
await blue.jcfs('attach', '--to', 'main', '--at', 'teams-blue');
const mountAs = async (name) => (await main.addClient(['--key-file', `${rig.env.T}/${name}`])).mount();
const [ann, bob] = [await mountAs('ann'), await mountAs('bob')];
const isRefused = async (client) => (await client.status()).attached[0].refused;

t.test('one key reaches the groups below its folder, with its limits', async (t) => {
  t.equal(await rig.sh(`cat ${ann.path}/teams/red/r ${ann.path}/teams-blue/b ${bob.path}/red/r`), 'redbluered');
  t.match((await rig.attempt(`touch ${bob.path}/red/new`)).stderr, /Read-only/);
  t.same(
    (await bob.status()).attached.map(({ name }) => name),
    ['red'],
  );
  t.same((await key('list', blue)).match(/main\/\w+/g), ['main/ann', 'main/first']);
  await t.rejects(key('revoke main/ann', red), /comes from the group main/);
});

t.test('a group that is attached later needs no key file', async (t) => {
  await blue.jcfs('detach');
  await rig.sh('mv $T/bob $T/bob.moved');
  await blue.jcfs('attach', '--to', 'main', '--at', 'teams/blue');
  t.equal(await eventually(() => rig.sh(`cat ${bob.path}/blue/b`).catch(() => undefined)), 'blue');
});

t.test('a path that is taken is refused', async (t) => {
  await blue.jcfs('detach');
  await t.rejects(blue.jcfs('attach', '--to', 'main', '--at', 'teams//red'), /teams\/red of main is taken by red/);
});

t.test('a revocation reaches the groups below', async (t) => {
  await key('revoke bob');
  await eventually(() => isRefused(bob));
  t.notOk(await isRefused(ann));
});

t.test('work that a detach has shut out is sent after the next attach', async (t) => {
  const script = `cd ${ann.path}/teams/red; exec 3>>r; jcfs group detach red; printf ' late' >&3
    until jcfs status ${ann.path} | grep 'red was at.*refused.*1 unsent'; do sleep 0.1; done; cat $red/r`;
  t.match(await rig.sh(script), /\nred$/);
  await red.jcfs('attach', '--to', 'main', '--at', 'again');
  t.equal(await rig.sh(`jcfs sync ${ann.path}; cat $red/r ${ann.path}/again/r`), 'red latered late');
});

t.test('the key works below while its own group is down', async (t) => {
  await ann.umount();
  await main.members.a.kill();
  await ann.mount();
  t.equal(await rig.sh(`echo on >${ann.path}/again/r; jcfs sync ${ann.path}/again; cat $red/r`), 'on');
});

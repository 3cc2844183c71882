import t from 'tap';
import { disagreements } from '../../support/listing.js';
import { eventually } from '../../support/processes.js';
import { Rig } from '../../support/rig.js';
import { snapshot } from '../../support/scratch.js';

const FILES = { log: 'base\n', shared: 'shared\n' };

/** The first mount has all cached. The second is not mounted, and has no cache yet. */
async function startRig(t, mount = []) {
  const rig = await Rig.start(t, { files: FILES, mount });
  await rig.addClient(mount);
  await rig.sh('cat $M/*');
  await rig.first.sync();
  return rig;
}

async function copyUnmounted(rig, to = '$C2') {
  await rig.first.umount();
  await rig.sh(`cp -a $C ${to}`);
}

/** As the snapshot of a virtual machine does, which stops it for the moment. */
async function copyMounted(rig) {
  const { pid } = rig.first;
  process.kill(pid, 'SIGSTOP');
  try {
    await rig.sh(`until grep -q '^State:.T' /proc/${pid}/status; do sleep 0.01; done; cp -a $C $C2`);
  } finally {
    process.kill(pid, 'SIGCONT');
  }
}

/** The work is shipped, and the link dies with all that goes in the given direction. */
async function workAsLinkDies(client, lost, script) {
  client.link.filter = (_, direction) => direction !== lost;
  const before = (await client.status()).bytesSent;
  await client.rig.sh(script);
  await eventually(async () => (await client.status()).bytesSent > before);
  await client.goOffline();
  client.link.filter = () => true;
}

const cacheCount = async (rig) => JSON.parse(await rig.jcfs('caches', '--state-dir', rig.stateDir, '--json')).length;

async function allHave(t, rig, files, clients = rig.clients) {
  for (const client of [...clients, ...clients]) t.same(await client.sync(), [], 'no conflict');
  t.same(snapshot(rig.export), { ...FILES, ...files });
  t.same(await disagreements(rig, clients), []);
}

const [ONE, TWO] = ['echo one >>$M/log', 'echo two >>$M2/shared'];

/** The second copy makes as many changes as the first, fewer or more, under the same sequence numbers. */
const TWINS = {
  'as much, and goes offline': { own: ONE, twin: TWO },
  'as much, and stays': { own: ONE, twin: TWO, stays: true },
  less: { own: `${ONE}; mkdir $M/d`, twin: TWO, made: { 'd/': '' } },
  'more, and syncs': { own: ONE, twin: `mkdir $M2/d; ${TWO}; jcfs sync $M2`, made: { 'd/': '' } },
};

for (const [name, { own, twin, stays, made }] of Object.entries(TWINS)) {
  t.test(`one copy writes as its link dies, and the other writes ${name}`, async (t) => {
    const rig = await startRig(t);
    const files = { log: 'base\none\n', shared: 'shared\ntwo\n', ...made };
    await copyUnmounted(rig);
    await rig.first.mount();
    await workAsLinkDies(rig.first, 'up', own);
    await rig.second.mount();
    await rig.sh(`${twin}; until grep -q two $S/shared; do sleep 0.01; done`);
    if (!stays) await rig.second.goOffline();
    rig.first.link.up();
    await rig.sh('jcfs sync $M');
    t.same(snapshot(rig.export), files);
    rig.second.link.up();
    await allHave(t, rig, files);
    t.equal(await cacheCount(rig), 2);
  });
}

t.test('a copy whose work was applied but not answered does not repeat it after its twin has written', async (t) => {
  const rig = await startRig(t);
  await copyUnmounted(rig);
  await rig.first.mount();
  rig.first.link.filter = (_, direction) => direction !== 'down';
  await rig.sh('echo one >>$M/log; until grep -q one $S/log; do sleep 0.01; done');
  await rig.first.goOffline();
  rig.first.link.filter = () => true;
  await rig.second.mount();
  await rig.sh('echo two >$M2/two; jcfs sync $M2');
  rig.first.link.up();
  await allHave(t, rig, { log: 'base\none\n', two: 'two\n' });
  t.equal(await cacheCount(rig), 2);
});

t.test('an older copy that is restored into the same inodes catches up, and delivers new work', async (t) => {
  const rig = await startRig(t);
  await copyUnmounted(rig, '$T/backup');
  await rig.first.mount();
  await rig.sh('echo later >$M/later; echo later >>$M/log; echo server >$S/shared; jcfs sync $M');
  await rig.first.umount();
  await rig.sh('rsync -a --ignore-times --inplace --delete $T/backup/ $C');
  rig.first.link.cut();
  await rig.first.mount();
  await rig.sh('echo restored >$M/restored');
  rig.first.link.up();
  const files = { later: 'later\n', log: 'base\nlater\n', shared: 'server\n', restored: 'restored\n' };
  await allHave(t, rig, files, [rig.first]);
  t.equal(await cacheCount(rig), 2);
});

t.test('a copy that was taken while mounted, with unsent work, loses none and appends none twice', async (t) => {
  const rig = await startRig(t);
  await rig.first.goOffline();
  await rig.sh('echo unsent >>$M/log');
  await copyMounted(rig);
  rig.second.link.cut();
  await rig.second.mount();
  await rig.sh('echo one >$M/one; echo two >$M2/two');
  for (const client of rig.clients) {
    client.link.up();
    await client.sync();
  }
  await rig.settle();
  // Both deliver the append, so the later one may be kept as a conflict copy.
  const found = Object.entries(snapshot(rig.export)).filter(([path]) => !path.startsWith('log.conflict-'));
  t.same(Object.fromEntries(found), { ...FILES, log: 'base\nunsent\n', one: 'one\n', two: 'two\n' });
  t.same(await disagreements(rig), []);
  t.equal(await cacheCount(rig), 2);
});

for (const coherence of ['journal', 'strict']) {
  t.test(`two copies that are mounted at once both stay current (${coherence})`, async (t) => {
    const rig = await startRig(t, ['--coherence', coherence]);
    await copyMounted(rig);
    await rig.second.mount();
    await eventually(async () => (await cacheCount(rig)) === 2);
    await rig.settle();
    const connections = () => rig.clients.map(({ link }) => link.connections);
    const before = connections();
    await rig.sh(`for i in 1 2 3; do
      echo one >>$M/log; until cmp -s $M/log $M2/log; do sleep 0.01; done
      echo two >>$M2/log; until cmp -s $M/log $M2/log; do sleep 0.01; done
      echo $i >$S/shared; for m in $M $M2; do until grep -q $i $m/shared; do sleep 0.01; done; done
    done`);
    await allHave(t, rig, { log: `base\n${'one\ntwo\n'.repeat(3)}`, shared: '3\n' });
    t.same(connections(), before, 'neither pushes the other out');
  });
}

t.test('a cache that is only moved, killed or cut off stays the same cache', async (t) => {
  const rig = await startRig(t);
  await workAsLinkDies(rig.first, 'down', 'echo one >>$M/log');
  await rig.first.crash();
  rig.first.link.up();
  await rig.first.mount();
  await workAsLinkDies(rig.first, 'up', 'echo two >>$M/log');
  await copyUnmounted(rig);
  await rig.second.mount();
  await allHave(t, rig, { log: 'base\none\ntwo\n' }, [rig.second]);
  t.equal(await cacheCount(rig), 1);
});

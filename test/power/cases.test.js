import { readFileSync } from 'node:fs';
import t from 'tap';
import { differences, disagreements, listing } from '../support/listing.js';
import { eventually } from '../support/processes.js';
import { snapshot } from '../support/scratch.js';
import { PowerRig } from './power-rig.js';

const ATTEMPTS = 5;
const BASE = 'a'.repeat(10_000);
const PATCHED = `${BASE.slice(0, 5000)}patch${BASE.slice(5005)}`;
const patch = (path) => `printf patch | dd of=${path} bs=5 seek=1000 conv=notrunc status=none`;

const untilApplied = (client) => eventually(async () => (await client.status()).pendingOps === 0);

async function pinnedRig(t, options) {
  const rig = await new PowerRig(t).prepare(options);
  await rig.sh('jcfs pin $M');
  await rig.settle();
  return rig;
}

/** Does the work and cuts the power. On a busy machine the controller's flush can come first, and then it starts over. */
async function afterLosing(t, { writeback, mustLose = () => true, ...options }, work) {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const rig = await pinnedRig(t, options);
    await work(rig);
    await untilApplied(rig.first);
    if ((await rig.cutPower(writeback)).length > 0 && mustLose(snapshot(rig.export))) return rig;
  }
  throw new Error('no power cut took anything back');
}

async function sendFromOffline(rig, script) {
  await rig.first.goOffline();
  await rig.sh(script);
  rig.first.link.up();
}

async function recovers(t, rig, files) {
  await rig.boot();
  for (const client of rig.clients) t.same(await client.sync(), [], 'no conflict');
  t.same(snapshot(rig.export), files);
  t.same(await disagreements(rig), []);
}

t.test('a file that was fsynced offline outlives a cut just after it is sent', async (t) => {
  const rig = await afterLosing(t, { mounts: 1 }, (rig) =>
    sendFromOffline(rig, 'echo data | dd of=$M/f conv=fsync status=none'),
  );
  await recovers(t, rig, { f: 'data\n' });
});

for (const writeback of ['nothing', 'metadata']) {
  t.test(`a patch outlives a cut (the disk has ${writeback})`, async (t) => {
    const rig = await afterLosing(t, { files: { f: BASE }, writeback }, (rig) => rig.sh(patch('$M/f')));
    await recovers(t, rig, { f: PATCHED });
  });
}

const EVERY_KIND = `echo new >new; echo more >>log; ${patch('patched')}; truncate -s 3 cut; echo saved >tmp; mv tmp saved
  mkdir -p made/deep; echo deep >made/deep/f; ln new made/link; ln -s new symlink; chmod 600 log; setfattr -n user.a -v 1 log
  mv folder moved; echo more >>moved/f; rm -r doomed; mv one swap; mv two one; mv swap two; echo again >>log`;
const BEFORE_EVERY_KIND = {
  ...{ log: 'log\n', patched: BASE, cut: BASE, saved: 'old\n', one: '1', two: '2' },
  ...{ 'folder/f': 'f\n', 'doomed/f': '' },
};

for (const [layout, writeback] of [
  ['one disk', 'nothing'],
  ['one disk', 'the state'],
  ['two disks', 'metadata'],
  ['state outside', 'nothing'],
]) {
  t.test(`each kind of change ends as it would have (${layout}, which got ${writeback})`, async (t) => {
    const rig = await afterLosing(t, { files: BEFORE_EVERY_KIND, layout, writeback }, async (rig) => {
      await rig.sh(`cp -a $S $T/model; cd $T/model; ${EVERY_KIND}; cd $M; ${EVERY_KIND}`);
      await untilApplied(rig.first);
      // The last patch is unflushed even on a machine so busy that the rest no longer is.
      await rig.sh(`grep -r . $M2 || true; printf last 1<>$T/model/patched; printf last 1<>$M/patched`);
    });
    await rig.boot();
    for (const client of rig.clients) t.same(await client.sync(), [], 'no conflict');
    t.same(differences(await listing(`${rig.env.T}/model`), await listing(rig.export)), []);
    t.equal(await rig.sh('getfattr -n user.a --only-values --absolute-names $S/log'), '1');
    t.same(await disagreements(rig), []);
  });
}

t.test('what is applied and not yet durable outlives a kill of the mount, and a prune', async (t) => {
  const rig = await afterLosing(t, { files: { f: BASE }, mounts: 1 }, (rig) =>
    rig.sh(`${patch('$M/f')}; echo g >$M/g`),
  );
  await rig.sh('jcfs unpin $M; jcfs prune $M --all');
  await rig.first.crash();
  await rig.first.mount();
  await recovers(t, rig, { f: PATCHED, g: 'g\n' });
});

t.test('status counts what is not durable, until the controller has flushed by itself', async (t) => {
  const rig = await afterLosing(t, { mounts: 1 }, (rig) => rig.sh('echo data >$M/f'));
  const status = JSON.parse(await rig.jcfs('status', rig.first.path, '--json'));
  if (!t.ok(status.unflushedOps > 0, 'after the cut', { status })) return;
  await rig.boot();
  await eventually(async () => {
    const { pendingOps, unflushedOps } = await rig.first.status();
    return pendingOps + unflushedOps === 0;
  });
  t.same(await rig.cutPower(), []);
  t.same(snapshot(rig.export), { f: 'data\n' });
});

t.test('fsync, sync and umount return only once the disk has the work', async (t) => {
  const rig = await pinnedRig(t, { files: { log: '' }, mounts: 1 });
  let log = '';
  for (const command of ['sync $M/log', 'jcfs sync $M', 'jcfs umount $M']) {
    await rig.first.sync();
    await rig.sh(`echo '${command}' >>$M/log; ${command}`);
    await rig.cutPower();
    t.equal(readFileSync(`${rig.export}/log`, 'latin1'), (log += `${command}\n`), command);
    await rig.boot();
  }
});

for (const isServing of [false, true]) {
  t.test(
    `an edit on the server after the cut is kept (${isServing ? 'after' : 'before'} the controller starts)`,
    async (t) => {
      const files = { f: BASE };
      const mustLose = (left) => left.f === BASE && !('new' in left);
      const rig = await afterLosing(t, { files, layout: 'state outside', mustLose }, (rig) =>
        rig.sh(`${patch('$M/f')}; echo mine >$M/new`),
      );
      if (isServing) await rig.serve();
      await rig.sh('printf theirs | dd of=$S/f bs=1 seek=5000 conv=notrunc status=none; echo theirs >$S/new');
      if (!isServing) await rig.serve();
      for (const { link } of rig.clients) link.up();
      t.same((await rig.first.sync()).map(({ path }) => path).sort(), ['f', 'new']);
      await rig.second.sync();
      const found = Object.entries(snapshot(rig.export)).map(([path, text]) => [
        path.replace(/conflict.*/, 'MINE'),
        text,
      ]);
      t.same(Object.fromEntries(found), {
        f: `${BASE.slice(0, 5000)}theirs${BASE.slice(5006)}`,
        'f.MINE': PATCHED,
        new: 'theirs\n',
        'new.MINE': 'mine\n',
      });
      t.same(await disagreements(rig), []);
    },
  );
}

for (const [coherence, layout, writeback] of [
  ['journal', 'one disk', 'metadata'],
  ['journal', 'state outside', 'metadata'],
  ['journal', 'state outside', 'nothing'],
  ['strict', 'one disk', 'the state'],
]) {
  t.test(
    `a server program's work that the cut took back leaves every cache (${coherence}, ${layout}, which got ${writeback})`,
    async (t) => {
      const options = { files: { f: BASE }, layout, writeback, mount: ['--coherence', coherence] };
      const rig = await afterLosing(t, options, async (rig) => {
        await rig.sh(`${patch('$S/f')}; echo new >$S/new
        for m in $M $M2; do until cmp -s $m/f $S/f && cmp -s $m/new $S/new; do sleep 0.01; done; done`);
      });
      await recovers(t, rig, snapshot(rig.export));
    },
  );
}

const STRICT = { files: { f: BASE, log: '' }, writeback: 'metadata', mount: ['--coherence', 'strict'] };
const STRICT_WORK = `echo one >>$M/log; echo new >$M/new; ${patch('$M/f')}`;
const AFTER_STRICT_WORK = { f: PATCHED, log: 'one\n', new: 'new\n' };

t.test('under strict, a write that returned outlives a cut', async (t) => {
  const rig = await afterLosing(t, { ...STRICT, mounts: 1 }, (rig) => rig.sh(STRICT_WORK));
  await recovers(t, rig, AFTER_STRICT_WORK);
});

t.test('what a second strict mount has read is not taken back, even while the writer is away', async (t) => {
  const rig = await pinnedRig(t, STRICT);
  await rig.sh(`${STRICT_WORK}; cat $M2/*`);
  await rig.cutPower('metadata');
  t.same(snapshot(rig.export), AFTER_STRICT_WORK);
  await recovers(t, rig, AFTER_STRICT_WORK);
});

t.test('two mounts that wrote one after the other both get their work back', async (t) => {
  const rig = await afterLosing(t, { files: { log: '' } }, async (rig) => {
    await rig.sh(`cat $M2/log; mkdir $M/d; echo one >$M/d/one; echo one >>$M/log
      until grep -q one $M2/log; do sleep 0.01; done; echo two >$M2/d/two; echo two >>$M2/log`);
    await untilApplied(rig.second);
  });
  await rig.boot();
  for (const client of [...rig.clients, rig.first]) t.same(await client.sync(), [], 'no conflict');
  t.same(snapshot(rig.export), { 'd/': '', 'd/one': 'one\n', 'd/two': 'two\n', log: 'one\ntwo\n' });
  t.same(await disagreements(rig), []);
});

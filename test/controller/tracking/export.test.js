import { existsSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Disks } from '../../support/disks.js';
import { disagreements } from '../../support/listing.js';
import { eventually } from '../../support/processes.js';
import { Rig } from '../../support/rig.js';
import { plant, snapshot } from '../../support/scratch.js';

const FILES = { 'd/': '', 'd/f': 'pinned\n', log: 'one\n' };
const WORK = 'echo two >>$M/log; echo new >$M/d/new; echo top >$M/top';
const AFTER_WORK = { ...FILES, log: 'one\ntwo\n', 'd/new': 'new\n', top: 'top\n' };
const HELD_BACK = {
  state: 'offline',
  lastError: /export is unavailable: .*(cannot be opened|is not the folder|another folder|been replaced)/,
};

const byScripts = (leave, comeBack) => async (rig) => ({
  leave: () => rig.sh(leave),
  comeBack: () => rig.sh(comeBack),
});

async function onDisk(rig, disks, path) {
  const disk = await (await disks.make()).mount(path);
  return { leave: () => disk.unmount(), comeBack: () => disk.mount() };
}

/** Each prepares a way for the export to go and to come back. $P is the folder above it. */
const ABSENCES = {
  'its disk is not mounted': (rig, disks) => onDisk(rig, disks, rig.export),
  'the disk above it is not mounted': (rig, disks) => onDisk(rig, disks, rig.env.P),
  'another disk, made in the same second and with the same names, is in its place': async (rig, disks) => {
    const [own, other] = [await disks.make(), await disks.make()];
    await other.mount(rig.export);
    plant(rig.export, { ...FILES, log: 'other\n' });
    const swap = (from, to) => from.unmount().then(() => to.mount(rig.export));
    await swap(other, own);
    return { leave: () => swap(own, other), comeBack: () => swap(other, own) };
  },
  'it is moved away': byScripts('mv $S $T/away', 'mv $T/away $S'),
  'it is moved away and made anew': byScripts('mv $S $T/away; mkdir $S', 'rmdir $S; mv $T/away $S'),
  'it is mounted over': byScripts('mount -t tmpfs cover $S', 'umount $S'),
  'the folder above is moved and copied back': byScripts('mv $P $T/away; cp -a $T/away $P', 'rm -r $P; mv $T/away $P'),
  'the folder above is mounted over': byScripts('mount -t tmpfs cover $P; mkdir $S', 'umount $P'),
};
const BARE = ABSENCES['its disk is not mounted'];
const REPLACED = ABSENCES['it is moved away and made anew'];

/** Resolves to a rig with `leave` and `comeBack`. Its mount has all of the export cached. */
async function startRig(t, absence, { coherence = 'journal', stateDir, isLocal = false } = {}) {
  const rig = new Rig(t);
  const parent = join(rig.root, 'parent');
  rig.export = join(parent, 'served');
  Object.assign(rig.env, { P: parent, S: rig.export });
  plant(parent, { 'served/': '' });
  Object.assign(rig, await absence(rig, await Disks.of(rig)));
  plant(rig.export, FILES);
  if (stateDir) rig.stateDir = join(parent, stateDir);
  if (!isLocal) await rig.serve([]);
  const client = await rig.addClient(['--coherence', coherence]);
  if (isLocal) client.source = rig.export;
  await client.mount();
  await rig.sh(coherence === 'close-to-open' ? 'grep -r . $M' : 'jcfs pin $M');
  await client.sync();
  return rig;
}

const whatIsThere = (rig) => (existsSync(rig.export) ? snapshot(rig.export) : 'nothing');

async function whileStopped(rig, change) {
  await rig.server.stop();
  await change();
  await rig.serve();
}

async function isHeldBack(t, { first }) {
  await t.rejects(first.sync(), 'sync fails');
  // The connection that was cut short may be the last error, until the next try.
  await eventually(async () => HELD_BACK.lastError.test((await first.status()).lastError), 15_000).catch(
    () => undefined,
  );
  t.match(await first.status(), HELD_BACK);
}

async function hasAllTheWork(t, rig) {
  t.same(await rig.first.sync(), [], 'no conflict');
  t.same(snapshot(rig.export), AFTER_WORK);
  t.same(await disagreements(rig), []);
}

for (const [name, absence] of Object.entries(ABSENCES)) {
  for (const atStart of [true, false]) {
    t.test(`${atStart ? 'at the start' : 'while serving'}, ${name}`, async (t) => {
      const rig = await startRig(t, absence);
      await (atStart ? whileStopped(rig, rig.leave) : rig.leave());
      const standIn = whatIsThere(rig);
      await rig.sh(WORK);
      await isHeldBack(t, rig);
      t.equal(await rig.sh('cat $M/d/f $M/log'), 'pinned\none\ntwo');
      t.same(whatIsThere(rig), standIn, 'nothing is written in its place');

      await rig.comeBack();
      await eventually(async () => (await rig.first.status()).state === 'online');
      await hasAllTheWork(t, rig);
    });
  }
}

t.test('an idle mount learns that the export has gone, and a first mount is told', async (t) => {
  const rig = await startRig(t, REPLACED);
  await rig.leave();
  await eventually(async () => /export/.test((await rig.first.status()).lastError));
  t.match(await rig.first.status(), HELD_BACK);
  await t.rejects((await rig.addClient()).mount(), /export/);
});

for (const coherence of ['strict', 'close-to-open']) {
  for (const atStart of [true, false]) {
    t.test(
      `under ${coherence}, changes fail while the export is away (${atStart ? 'at the start' : 'while serving'})`,
      async (t) => {
        const rig = await startRig(t, atStart ? BARE : REPLACED, { coherence });
        await (atStart ? whileStopped(rig, rig.leave) : rig.leave());
        await isHeldBack(t, rig);
        for (const command of ['echo x >$M/x', 'echo x >>$M/log', 'mkdir $M/y', 'rm $M/d/f'])
          t.match(await rig.attempt(command), { status: 1, stderr: /Input\/output error/ }, command);
        const read = coherence === 'strict' ? { stdout: /^$/, stderr: /Input\/output error/ } : { stdout: 'pinned\n' };
        t.match(await rig.attempt('cat $M/d/f'), read);
        t.same(snapshot(rig.export), {});

        await rig.comeBack();
        await rig.first.sync();
        await rig.sh(WORK);
        await hasAllTheWork(t, rig);
      },
    );
  }
}

t.test('a disk that comes back on another device is the same export', async (t) => {
  const rig = await startRig(t, async (rig, disks) => {
    const { leave, comeBack } = await onDisk(rig, disks, rig.export);
    // The other disk takes the loop device that has come free.
    return { leave, comeBack: async () => (await disks.make()).mount(`${rig.env.T}/other`).then(comeBack) };
  });
  await rig.first.goOffline();
  await rig.sh(WORK);
  await rig.leave();
  await rig.comeBack();
  rig.first.link.up();
  await hasAllTheWork(t, rig);
});

/** A controller that has no state, on the empty folder that a boot without the disk leaves. */
async function bootWithoutDiskOrState(t) {
  const rig = await startRig(t, ABSENCES['the disk above it is not mounted'], { stateDir: 'state' });
  await whileStopped(rig, () => rig.leave().then(() => rig.sh('mkdir -p $S')));
  await rig.sh(WORK);
  await isHeldBack(t, rig);
  return rig;
}

t.test('where the state was on the missing disk too, the mount holds back by itself', async (t) => {
  const rig = await bootWithoutDiskOrState(t);
  await rig.first.remount();
  await isHeldBack(t, rig);
  t.equal(await rig.sh('cat $M/d/f $M/log'), 'pinned\none\ntwo');
  t.same(snapshot(rig.export), {});
  await whileStopped(rig, rig.comeBack);
  await hasAllTheWork(t, rig);
});

/** What the mount changed is put back, in a folder that has nothing else. */
async function hasMovedIn(t, rig) {
  await rig.first.sync();
  t.same(snapshot(rig.export), { 'd/': '', 'd/new': 'new\n', log: 'one\ntwo\n', top: 'top\n' });
  t.same(await disagreements(rig), []);
  t.match(await rig.first.status(), { state: 'online', pendingOps: 0 });
}

t.test('accept on the mount point ends that', async (t) => {
  const rig = await bootWithoutDiskOrState(t);
  await rig.sh('jcfs accept $M');
  await hasMovedIn(t, rig);
});

for (const isRunning of [true, false]) {
  t.test(
    `accept takes a folder that was replaced (the controller is ${isRunning ? 'running' : 'stopped'})`,
    async (t) => {
      const rig = await startRig(t, REPLACED);
      await rig.leave();
      await rig.sh(WORK);
      await isHeldBack(t, rig);
      const accept = () => rig.jcfs('accept', rig.export, '--state-dir', rig.stateDir);
      await (isRunning ? accept() : whileStopped(rig, accept));
      await hasMovedIn(t, rig);

      await rig.sh('mv $S $T/accepted; mv $T/away $S');
      await isHeldBack(t, rig);
      await whileStopped(rig, () => rig.sh('rm -r $S; mv $T/accepted $S'));
      await hasMovedIn(t, rig);
    },
  );
}

t.test('a mount of a local folder holds back too, until accept', async (t) => {
  const rig = await startRig(t, REPLACED, { isLocal: true });
  await rig.first.umount();
  await rig.leave();
  await rig.first.mount();
  await rig.sh(WORK);
  await isHeldBack(t, rig);
  t.same(snapshot(rig.export), {});
  await rig.sh('jcfs accept $M');
  await hasMovedIn(t, rig);
});

for (const coherence of ['journal', 'strict']) {
  t.test(`a filesystem that is mounted or unmounted below the export shows after sync (${coherence})`, async (t) => {
    const rig = await Rig.start(t, { files: { 'a/b/under': 'under\n' }, mount: ['--coherence', coherence] });
    const disk = await (await Disks.of(rig)).make();
    await disk.mount(`${rig.env.T}/disk`);
    await rig.sh('echo disk >$T/disk/over; cat $M/a/b/under');
    await disk.unmount();
    const shown = () => rig.first.sync().then(() => rig.sh('cd $M/a/b; grep -r .'));

    await disk.mount(`${rig.export}/a/b`);
    t.equal(await shown(), 'over:disk');
    await rig.sh('echo edited >$S/a/b/over');
    t.equal(await shown(), 'over:edited', 'changes in it are followed');
    await disk.unmount();
    t.equal(await shown(), 'under:under');
    await rig.sh('echo edited >$S/a/b/under');
    t.equal(await shown(), 'under:edited');
    await rig.sh('mount -t tmpfs empty $S/a; jcfs sync $M');
    t.equal(await rig.sh('ls -A $M/a'), '');
  });
}

t.test('offline work for a disk that is missing below the export is not hidden under its mount point', async (t) => {
  const rig = await Rig.start(t, { files: { 'disk/': '' } });
  const disk = await (await Disks.of(rig)).make();
  await disk.mount(`${rig.export}/disk`);
  await rig.sh('mkdir $S/disk/d; echo base >$S/disk/d/f; jcfs sync $M; jcfs pin $M');
  await rig.first.goOffline();
  await rig.sh('echo mine >>$M/disk/d/f; echo new >$M/disk/new');
  await disk.unmount();
  rig.first.link.up();
  t.same(
    (await rig.first.sync()).map(({ kind }) => kind),
    ['restored', 'both', 'restored'],
  );
  t.equal(await rig.sh('ls -A $S/disk; ls -A $M/disk'), '', 'the mount point stays empty');
  await disk.mount(`${rig.export}/disk`);
  await rig.first.sync();
  const read = (root) => rig.sh(`cd ${root}; cat disk/d/f disk.conflict-*/d/f disk.conflict-*/new`);
  t.same([await read('$S'), await read('$M')], Array(2).fill('base\nbase\nmine\nnew'));
  t.match(await rig.sh('jcfs conflicts $M'), /disk: .*\n +mine is .*disk\.conflict-/);
});

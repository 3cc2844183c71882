import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Disks } from '../../support/disks.js';
import { disagreements } from '../../support/listing.js';
import { Rig } from '../../support/rig.js';
import { manyFiles, plant } from '../../support/scratch.js';

const BIG = 'x'.repeat(8 << 20);

/** ext4 holds back room for writes that are not on the disk yet, and gives some of it up once they are. */
const FILL = `for size in 1M 4K 4K; do
    dd if=/dev/zero of=$D/filler bs=$size oflag=append conv=notrunc status=none 2>/dev/null || true; sync --file-system $D
  done
  if head -c 8K /dev/zero 2>/dev/null >>$D/filler; then echo there is still room; exit 1; fi`;

/** Export and state share the disk $D, which is full. The mount has cached nothing below the root. */
async function fullRig(t, mount = []) {
  const rig = new Rig(t);
  const disk = await (await (await Disks.of(rig)).make('64M')).mount(join(rig.root, 'disk'));
  Object.assign(rig, { export: join(disk.path, 'export'), stateDir: join(disk.path, 'state') });
  Object.assign(rig.env, { S: rig.export, D: disk.path });
  plant(rig.export, { ...manyFiles(300), 'junk/big': BIG, 'junk/small': '' });
  await rig.serve([]);
  await (await rig.addClient(['--prefetch', 'off', ...mount])).mount();
  await rig.sh(FILL);
  return rig;
}

async function readsAndRemoves(t, rig) {
  t.strictSame(await rig.attempt('diff -rq $M $S'), { status: 0, stdout: '', stderr: '' }, 'uncached files are read');
  // Whatever filled the disk takes any room that comes free.
  await rig.sh(FILL);
  t.hasStrict(await rig.attempt('rm $M/junk/small $M/junk/big && jcfs sync $M'), { status: 0 }, 'files are removed');
  t.notOk(existsSync(`${rig.export}/junk/big`));
}

async function isWellAgain(t, rig) {
  await rig.sh('echo mine >$M/mine; echo theirs >>$S/d0/f0; jcfs sync $M');
  t.equal(await rig.sh('cat $S/mine $M/d0/f0'), 'mine\nfile 0\ntheirs');
  await rig.server.stop('SIGKILL');
  await rig.sh('echo later >>$S/d1/f50');
  await rig.serve();
  t.strictSame(await rig.first.sync(), []);
  t.strictSame(await disagreements(rig), []);
  t.hasStrict(await rig.first.status(), { state: 'online', pendingOps: 0, conflicts: 0 });
}

for (const coherence of ['journal', 'strict', 'close-to-open']) {
  t.test(`on a full disk, reads and removals go on (${coherence})`, async (t) => {
    const rig = await fullRig(t, ['--coherence', coherence]);
    await readsAndRemoves(t, rig);
    if (t.passing()) await isWellAgain(t, rig);
  });
}

for (const signal of ['SIGTERM', 'SIGKILL']) {
  t.test(`reads and removals go on after a restart of the controller on the full disk (${signal})`, async (t) => {
    const rig = await fullRig(t);
    await rig.sh('cat $M/d0/* $M/d1/*');
    await rig.server.stop(signal);
    await rig.sh(`printf FILE 1<>$S/d1/f51; ${FILL}`);
    await rig.serve();
    await rig.first.sync();
    await readsAndRemoves(t, rig);
    if (t.passing()) await isWellAgain(t, rig);
  });
}

t.test('a new cache can mount, and receives changes', async (t) => {
  const rig = await fullRig(t);
  await (await rig.addClient()).mount();
  t.equal(await rig.sh('cat $M2/d0/f0; printf FILE 1<>$S/d0/f0; jcfs sync $M2; cat $M2/d0/f0'), 'file 0\nFILE 0');
});

t.test('a write that has no room waits, and arrives once a removal has made some', async (t) => {
  const rig = await fullRig(t);
  await rig.sh('head -c 3M /dev/urandom >$T/f; cp $T/f $M/f');
  t.match(await rig.attempt('jcfs sync $M'), { status: 1, stderr: /no space/i });
  // The write is tried again before the removal that comes after it.
  await rig.sh('rm $M/junk/big; jcfs sync $M || jcfs sync $M');
  t.ok(readFileSync(`${rig.export}/f`).equals(readFileSync(`${rig.env.T}/f`)));
  await isWellAgain(t, rig);
});

t.test('a chain for which the disk has no room is shipped again in parts', async (t) => {
  const rig = new Rig(t);
  const disk = await (await (await Disks.of(rig)).make('16M')).mount(join(rig.root, 'disk'));
  rig.stateDir = join(disk.path, 'state');
  await rig.sh(
    `sqlite3 $S/db 'create table t (b); insert into t select randomblob(3000) from generate_series(1, 3000)'`,
  );
  await rig.serve([]);
  const client = await (await rig.addClient()).mount();
  await rig.sh('jcfs pin $M');
  await client.goOffline();
  await rig.sh(`sqlite3 $M/db 'update t set b = randomblob(3000)'`);
  client.link.up();
  await rig.sh('jcfs sync $M; cmp $M/db $S/db');
  t.match(rig.server.output, /could not hold a chain/);
});

/** The bulk file, on real files and with real threads. */
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { alignedPieces } from '../../dist/base/bytes.js';
import { BulkFile } from '../../dist/store/bulk/bulk-file.js';
import { Random } from '../simulation/random.js';
import { between } from '../support/assertions.js';
import { succeed } from '../support/processes.js';
import { scratchFor } from '../support/scratch.js';
import { fill, killedCopy, openStore, smallDisk } from '../support/stores.js';

const MiB = 1 << 20;

/** A job is started by an immediate or by a timer of 1 ms. Only a wait of the same kind is sure to end after it. */
async function untilIdle(store) {
  await setImmediate();
  do await sleep(1);
  while (store.bulk.isBusy);
}

/** Counts the blocks that the event loop itself reads from a bulk file, or writes to it. */
function countOnLoop(t) {
  const [gets, puts] = ['get', 'put'].map((name) => t.capture(BulkFile.prototype, name, BulkFile.prototype[name]));
  return () => ({ read: gets().length, written: puts().flatMap(({ args }) => args[0]).length });
}

function stage(store, ino, data) {
  for (let at = 0; at < data.length; at += MiB)
    store.transaction(() => store.extents.stage(ino, at, data.subarray(at, at + MiB)));
}

/** The blocks of the bulk file, once all that are free have been deleted. */
function blocksLeft(store) {
  while (store.shrink());
  return store.bulk.idsAfter(0);
}

t.test('large blocks are in the bulk file alone, whose space is used again and given back', async (t) => {
  const folder = scratchFor(t);
  const { store, write, holds } = openStore(t, folder);
  const data = randomBytes(8 * MiB);
  for (let round = 0; round < 10; round++) {
    write(2, data);
    store.database.fold();
  }
  between(t, store.database.usedBytes, data.length, 1.1 * data.length + MiB / 4, 'the space in use');
  between(t, fs.statSync(`${folder}/cache.db-bulk`).size, data.length, 3.3 * data.length, 'the bulk file');
  t.ok(openStore(t, killedCopy(t, folder)).holds(2, data));
  while (store.shrink());
  between(t, fs.statSync(`${folder}/cache.db-bulk`).size, data.length, 1.1 * data.length, 'the bulk file, shrunk');
  between(t, fs.statSync(`${folder}/cache.db`).size, 0, MiB / 4, 'the main file');
  t.ok(holds(2, data));
});

t.test('a power cut between the two commits brings back the old blocks, and leaves no others behind', async (t) => {
  const folder = scratchFor(t);
  const { store, write } = openStore(t, folder);
  const [old, newer] = [randomBytes(MiB), randomBytes(4 * MiB)];
  write(2, old);
  store.database.fold();
  const cut = killedCopy(t, folder);
  write(2, newer);
  store.database.fold();
  await succeed('cp', [`${folder}/cache.db-bulk`, cut]);
  const after = openStore(t, cut);
  t.ok(after.holds(2, old));
  while (after.store.shrink());
  between(t, after.store.database.usedBytes, MiB, 1.4 * MiB, 'the space in use');
});

t.test('the bulk file of another cache gives no wrong byte', async (t) => {
  const folders = [scratchFor(t), scratchFor(t)];
  for (const folder of folders) {
    const { store, write } = openStore(t, folder);
    write(2, randomBytes(MiB));
    store.close();
  }
  fs.copyFileSync(`${folders[0]}/cache.db-bulk`, `${folders[1]}/cache.db-bulk`);
  t.equal(openStore(t, folders[1]).store.extents.readWhole(2, { start: 0, end: 10 }), undefined);
});

t.test('large blocks that were accepted stay readable on a disk that then fills, and outlive a kill', async (t) => {
  const folder = await smallDisk(t, '120m');
  const { store, write, holds } = openStore(t, folder);
  const data = [randomBytes(12 * MiB), randomBytes(12 * MiB)];
  write(2, data[0]);
  await untilIdle(store);
  write(4, data[1]);
  const free = fill(t, folder);
  await untilIdle(store);
  t.ok(holds(2, data[0]) && holds(4, data[1]));
  t.throws(() => store.database.fold(), { code: 'SQLITE_FULL' });
  t.ok(holds(2, data[0]) && holds(4, data[1]));
  const killed = openStore(t, killedCopy(t, folder));
  t.ok(killed.holds(2, data[0]) && killed.holds(4, data[1]));
  free();
  store.close();
  const reopened = openStore(t, folder);
  t.ok(reopened.holds(2, data[0]) && reopened.holds(4, data[1]));
});

t.test('a read does not fail for written blocks that a full disk has no room for', async (t) => {
  const folder = await smallDisk(t, '120m');
  const { store, write, holds } = openStore(t, folder);
  const [fetched, written] = [randomBytes(8 * MiB), randomBytes(3 * MiB)];
  store.transaction(() => store.extents.fill(2, 0, fetched));
  store.database.fold();
  write(4, written);
  await untilIdle(store);
  const free = fill(t, folder);
  // Backwards, so that nothing is read ahead.
  const ranges = [...alignedPieces({ start: 0, end: fetched.length }, MiB / 8)].reverse();
  t.ok(Buffer.concat(ranges.map((range) => store.extents.read(2, range)).reverse()).equals(fetched));
  free();
  t.ok(holds(4, written));
  store.close();
  t.ok(openStore(t, folder).holds(4, written));
});

t.test('the event loop writes no large block, and reads only the first few of a stream', async (t) => {
  const folder = scratchFor(t);
  const { store, write } = openStore(t, folder);
  const onLoop = countOnLoop(t);
  const data = randomBytes(16 * MiB);
  write(2, data);
  await untilIdle(store);
  store.close();
  t.strictSame(onLoop(), { read: 0, written: 0 });
  const { extents } = openStore(t, folder).store;
  const blocks = [...alignedPieces({ start: 0, end: data.length }, MiB / 8)].map((range) => extents.read(2, range));
  t.ok(Buffer.concat(blocks).equals(data));
  between(t, onLoop().read, 1, 4, 'blocks read by the event loop, of 128');
});

t.test('fetched blocks are written once, and are not in the redo log', async (t) => {
  const folder = scratchFor(t);
  const { store, holds } = openStore(t, folder);
  const onLoop = countOnLoop(t);
  const data = Buffer.concat([randomBytes(4 * MiB), Buffer.alloc(MiB), randomBytes(3 * MiB + 100)]);
  stage(store, 2, data);
  store.writeStaged(MiB);
  await untilIdle(store);
  t.strictSame(blocksLeft(openStore(t, killedCopy(t, folder)).store), [], 'a kill before they have rows leaves none');
  t.equal(blocksLeft(store).length, 56, 'commits spare them');
  store.storeStaged();
  between(t, fs.statSync(`${folder}/cache.db-redo`).size, 1, MiB / 4, 'the redo log');
  t.equal(onLoop().written, 0);
  t.ok(openStore(t, killedCopy(t, folder)).holds(2, data), 'a kill afterwards keeps them');
  t.equal(blocksLeft(store).length, 56);
  t.ok(holds(2, data));
});

t.test('fetched blocks outlive a group that is committed just as their job begins', async (t) => {
  const folder = scratchFor(t);
  const { store } = openStore(t, folder);
  const data = randomBytes(4 * MiB);
  stage(store, 2, data);
  // The group is full from the next transaction on, which is the one that lists the blocks as free.
  Object.defineProperty(store.bulk, 'groupBytes', { value: -Infinity, configurable: true });
  store.writeStaged(MiB);
  delete store.bulk.groupBytes;
  await untilIdle(store);
  store.storeStaged();
  store.close();
  t.ok(openStore(t, folder).holds(2, data));
});

t.test('a job that finds the disk full costs neither its own blocks nor the written ones before it', async (t) => {
  const folder = await smallDisk(t, '120m');
  const { store, write } = openStore(t, folder);
  const [written, fetched] = [randomBytes(6 * MiB), randomBytes(8 * MiB)];
  write(2, written);
  await untilIdle(store);
  stage(store, 4, fetched);
  const free = fill(t, folder);
  store.writeStaged(MiB);
  t.ok(store.bulk.isBusy);
  await untilIdle(store);
  free();
  store.storeStaged();
  store.close();
  const reopened = openStore(t, folder);
  t.ok(reopened.holds(2, written) && reopened.holds(4, fetched));
  t.equal(blocksLeft(reopened.store).length, 112);
});

t.test('the space of evicted blocks is used again while only early blocks are added', async (t) => {
  const folder = scratchFor(t);
  const { store } = openStore(t, folder);
  store.bulk.setCacheBytes(128 * MiB);
  const data = randomBytes(4 * MiB);
  for (let round = 0; round < 20; round++) {
    store.transaction(() => store.extents.cut(2, { start: 0, end: data.length }));
    stage(store, 2, data);
    store.writeStaged(MiB);
    store.storeStaged();
  }
  between(t, fs.statSync(`${folder}/cache.db-bulk`).size, data.length, 4.2 * data.length, 'the bulk file');
});

t.test('writes, fetches, rollbacks and kills in any order, beside running jobs, lose and leak no block', async (t) => {
  const source = randomBytes(8 * MiB);
  for (let seed = 1; seed <= 12; seed++) {
    const [random, folder] = [new Random(seed), scratchFor(t, '/dev/shm')];
    const files = new Map();
    let { store, holds } = openStore(t, folder);
    const replace = (ino, data, add) => {
      store.transaction(() => {
        store.extents.cut(ino, { start: 0, end: source.length });
        add();
      });
      files.set(ino, data);
    };
    const fail = (work) => {
      const undone = new Error('undone');
      try {
        store.transaction(() => {
          work();
          throw undone;
        });
      } catch (error) {
        if (error !== undone) throw error;
      }
    };
    const wrong = [];
    const steps = {
      write: (ino, data) => replace(ino, data, () => store.extents.write(ino, 0, data, 1)),
      fetch: (ino, data) => replace(ino, data, () => store.extents.stage(ino, 0, data)),
      patch(ino) {
        const data = files.has(ino) && Buffer.from(files.get(ino)).fill(7, 100, 200);
        if (data) store.transaction(() => store.extents.write(ino, 100, data.subarray(100, 200), 1));
        if (data) files.set(ino, data);
      },
      read: (ino) => files.has(ino) && !holds(ino, files.get(ino)) && wrong.push(ino),
      writeStaged: () => store.writeStaged(1),
      storeStaged: () => store.storeStaged(),
      failToStore: () => fail(() => store.extents.storeStaged(0)),
      failToWrite: (ino, data) => fail(() => store.extents.write(ino, 0, data, 1)),
      fold: () => store.database.fold(),
      pause: () => sleep(random.below(3)),
      kill() {
        const isStaged = (ino) =>
          store.extents.overlapping(ino, { start: 0, end: 8 * MiB }).some((each) => each.staged);
        for (const ino of [...files.keys()].filter(isStaged)) files.delete(ino);
        store.database.abandon();
        ({ store, holds } = openStore(t, folder));
      },
    };
    for (let step = 0; step < 200; step++) {
      const start = random.below(4 * MiB);
      const data = source.subarray(start, start + 200 + random.below(2 * MiB));
      await steps[random.pick(['fetch', 'writeStaged', ...Object.keys(steps)])](2 + random.below(4), data);
    }
    store.storeStaged();
    steps.kill();
    for (const ino of files.keys()) steps.read(ino);
    const named = store.database.prepareColumn('SELECT id FROM blocks WHERE length(data) = 0 ORDER BY id').all();
    t.strictSame({ wrong, blocks: blocksLeft(store) }, { wrong: [], blocks: named }, `seed ${seed}`);
    store.close();
  }
});

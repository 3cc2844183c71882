/** Group commit and the bulk file, on real files. A kill is a copy of the files as they stand. */
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import t from 'tap';
import { systemClock } from '../../dist/base/clock.js';
import { Database } from '../../dist/base/database.js';
import { disk } from '../../dist/base/sqlite/files.js';
import { Store } from '../../dist/store/store.js';
import { between } from '../support/assertions.js';
import { succeed } from '../support/processes.js';
import { makeScratch, removeScratch, scratchFor } from '../support/scratch.js';

const MiB = 1 << 20;
const SCHEMA = `CREATE TABLE redo (token INTEGER NOT NULL); INSERT INTO redo VALUES (0);
  CREATE TABLE items (id INTEGER PRIMARY KEY, value)`;
const FORMAT = { title: 'test', applicationId: 7, pageBytes: 4096, migrations: [SCHEMA] };

function open(t, folder, format = FORMAT) {
  const database = new Database(`${folder}/db`, format);
  t.teardown(() => database.close());
  const add = (value) => database.prepare('INSERT INTO items (value) VALUES (?)').run(value);
  return { database, add, values: () => database.prepareColumn('SELECT value FROM items ORDER BY id').all() };
}

/** Another process copies, since closing a database's file here would drop its lock. */
async function killedCopy(t, folder) {
  const copy = scratchFor(t);
  await succeed('cp', ['-r', `${folder}/.`, copy]);
  return copy;
}

async function smallDisk(t, size) {
  const folder = makeScratch();
  await succeed('mount', ['-t', 'tmpfs', '-o', `size=${size}`, 'small', folder]);
  t.teardown(() => succeed('umount', ['--lazy', folder]).then(() => removeScratch(folder)));
  return folder;
}

function fill(folder) {
  t.throws(() => fs.writeFileSync(`${folder}/filler`, Buffer.alloc(disk.availableBytes(folder) + MiB, 1)));
  return () => fs.rmSync(`${folder}/filler`);
}

t.test('a commit writes nothing to the WAL, and outlives a kill with values of every kind', async (t) => {
  const folder = scratchFor(t);
  const { add } = open(t, folder);
  add('first');
  const walBytes = fs.statSync(`${folder}/db-wal`).size;
  const written = [null, 0, -1.5, 2 ** 53 - 1, '', 'é\0x', Buffer.alloc(0), randomBytes(70_000)];
  for (const value of written) add(value);
  t.equal(fs.statSync(`${folder}/db-wal`).size, walBytes);
  t.strictSame(open(t, await killedCopy(t, folder)).values(), ['first', ...written]);
});

t.test('a rollback undoes its own transaction, and no other of the group', async (t) => {
  const folder = scratchFor(t);
  const { database, add, values } = open(t, folder);
  for (const value of ['a', 'b']) add(value);
  t.throws(() =>
    database.transaction(() => add('undone') && database.prepare('INSERT INTO items VALUES (1, 0)').run()),
  );
  add('c');
  t.strictSame(values(), ['a', 'b', 'c']);
  t.strictSame(open(t, await killedCopy(t, folder)).values(), ['a', 'b', 'c']);
});

t.test('a log is replayed once, and before a migration', async (t) => {
  const folder = scratchFor(t);
  const { database, add } = open(t, folder);
  for (const value of ['a', 'b']) add(value);
  const copy = await killedCopy(t, folder);
  const newer = { ...FORMAT, migrations: [SCHEMA, `UPDATE items SET value = value || '!'`] };
  t.strictSame(open(t, copy, newer).values(), ['a!', 'b!']);
  database.fold();
  t.strictSame(open(t, await killedCopy(t, folder)).values(), ['a', 'b']);
});

t.test('a disk that fills in the middle of a group loses no commit, and fails later ones', async (t) => {
  const folder = await smallDisk(t, '80m');
  const { add, values } = open(t, folder);
  const accepted = ['first', 'second'];
  for (const value of accepted) add(value);
  const free = fill(folder);
  const addOne = (value = `${accepted.length}`.padEnd(3000)) => add(value) && accepted.push(value);
  t.throws(() => Array.from({ length: 1000 }, () => addOne()), { code: 'SQLITE_FULL' });
  t.ok(accepted.length > 10, 'the log had room for some');
  t.strictSame(values(), accepted);
  t.strictSame(open(t, await killedCopy(t, folder)).values(), accepted);
  free();
  addOne();
  t.strictSame(open(t, await killedCopy(t, folder)).values(), accepted);
});

function openStore(t, folder) {
  const store = new Store(`${folder}/cache.db`, systemClock);
  t.teardown(() => store.close());
  store.bulk.setCacheBytes(1024 * MiB);
  store.header.update({ offset: store.header.fields.offset + 1 });
  const write = (ino, data) => store.transaction(() => store.extents.write(ino, 0, data, 1));
  const holds = (ino, data) => store.extents.readWhole(ino, { start: 0, end: data.length })?.equals(data) === true;
  return { store, write, holds };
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
  t.ok(openStore(t, await killedCopy(t, folder)).holds(2, data));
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
  const cut = await killedCopy(t, folder);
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
  await new Promise(setImmediate);
  write(4, data[1]);
  const free = fill(folder);
  await new Promise(setImmediate);
  t.ok(holds(2, data[0]) && holds(4, data[1]));
  t.throws(() => store.database.fold(), { code: 'SQLITE_FULL' });
  t.ok(holds(2, data[0]) && holds(4, data[1]));
  const killed = openStore(t, await killedCopy(t, folder));
  t.ok(killed.holds(2, data[0]) && killed.holds(4, data[1]));
  free();
  store.close();
  const reopened = openStore(t, folder);
  t.ok(reopened.holds(2, data[0]) && reopened.holds(4, data[1]));
});

t.test('a rollback restores the index of the oplog without reading the oplog', async (t) => {
  const { store } = openStore(t, scratchFor(t));
  const { oplog } = store;
  const entry = { folder: 1, name: 'f' };
  const ids = [
    { kind: 'remove', node: 3, ...entry },
    { kind: 'write', node: 5, offset: 0, length: 9, time: 1n },
  ].map((each) => oplog.append(each));
  const facts = () => [
    oplog.index.changes,
    oplog.index.bytes,
    oplog.index.barrierOf(3),
    oplog.index.countOnNode(5),
    oplog.index.lastRemovedAt(entry),
  ];
  const before = facts();
  oplog.after = () => t.fail('the oplog was read') ?? [];
  const fail = () => {
    oplog.append({ kind: 'remove', node: 7, ...entry });
    oplog.append({ kind: 'change', node: 3, changes: {} });
    oplog.cancel(oplog.get(ids[1]));
    throw new Error('failed');
  };
  t.throws(() => store.transaction(fail), { message: 'failed' });
  t.strictSame(facts(), before);
  const { revision } = oplog;
  t.throws(() => store.transaction(() => store.nodes.get(99)), { code: 'ESTALE' });
  t.equal(oplog.revision, revision, 'a call that fails before it writes costs nothing');
});

t.test('deferred work that finds the disk full fails no read, and is done once whatever follows', async (t) => {
  const folder = await smallDisk(t, '100m');
  const { database, add, values } = open(t, folder);
  add('first');
  add('logged');
  let runs = 0;
  const large = 'x'.repeat(MiB);
  database.defer(() =>
    database.transaction(() => {
      add(large);
      runs++;
      database.undoOnRollback(() => runs--);
    }),
  );
  fill(folder);
  const look = () => [values().map((value) => value.length), runs];
  t.strictSame(look(), [[5, 6, MiB], 1]);
  t.throws(() => add('refused'), { code: 'SQLITE_FULL' });
  t.strictSame(look(), [[5, 6, MiB], 1]);
  t.strictSame(open(t, await killedCopy(t, folder)).values(), ['first', 'logged']);
  fs.rmSync(`${folder}/filler`);
  add('last');
  t.throws(() => database.transaction(() => (add('undone'), add({}))));
  t.strictSame(look(), [[5, 6, MiB, 4], 1]);
  t.equal(open(t, await killedCopy(t, folder)).values().length, 4);
});

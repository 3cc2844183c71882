/** Group commit, on real files. */
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import t from 'tap';
import { Database } from '../../dist/base/database.js';
import { scratchFor } from '../support/scratch.js';
import { fill, killedCopy, openStore, smallDisk } from '../support/stores.js';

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

t.test('a commit writes nothing to the WAL, and outlives a kill with values of every kind', async (t) => {
  const folder = scratchFor(t);
  const { add } = open(t, folder);
  add('first');
  const walBytes = fs.statSync(`${folder}/db-wal`).size;
  const written = [null, 0, -1.5, 2 ** 53 - 1, '', 'é\0x', Buffer.alloc(0), randomBytes(70_000)];
  for (const value of written) add(value);
  t.equal(fs.statSync(`${folder}/db-wal`).size, walBytes);
  t.strictSame(open(t, killedCopy(t, folder)).values(), ['first', ...written]);
});

t.test('a torn record passes for a power cut, unless it had been synced', async (t) => {
  const [folder, format] = [scratchFor(t), { ...FORMAT, marksSyncs: true }];
  const { database, add } = open(t, folder, format);
  const openWithTorn = (value) => {
    const copy = killedCopy(t, folder);
    const log = fs.readFileSync(`${copy}/db-redo`);
    log[log.indexOf(value)] ^= 1;
    fs.writeFileSync(`${copy}/db-redo`, log);
    return open(t, copy, format).values();
  };
  for (const value of ['first', 'second', 'third']) add(value);
  t.strictSame(openWithTorn('second'), ['first']);
  await database.makeDurable();
  t.throws(() => openWithTorn('second'), { code: 'SQLITE_CORRUPT' });
  t.throws(() => openWithTorn('third'), { code: 'SQLITE_CORRUPT' });

  add('fourth');
  const syncing = database.makeDurable();
  add('fifth');
  await syncing;
  const kept = ['first', 'second', 'third', 'fourth'];
  t.strictSame(openWithTorn('fifth'), kept, 'a sync does not vouch for what came during it');
  t.strictSame(open(t, killedCopy(t, folder), format).values(), [...kept, 'fifth']);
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
  t.strictSame(open(t, killedCopy(t, folder)).values(), ['a', 'b', 'c']);
});

t.test('a log is replayed once, and before a migration', async (t) => {
  const folder = scratchFor(t);
  const { database, add } = open(t, folder);
  for (const value of ['a', 'b']) add(value);
  const copy = killedCopy(t, folder);
  const newer = { ...FORMAT, migrations: [SCHEMA, `UPDATE items SET value = value || '!'`] };
  t.strictSame(open(t, copy, newer).values(), ['a!', 'b!']);
  database.fold();
  t.strictSame(open(t, killedCopy(t, folder)).values(), ['a', 'b']);
});

t.test('a disk that fills in the middle of a group loses no commit, and fails later ones', async (t) => {
  const folder = await smallDisk(t, '80m');
  const { add, values } = open(t, folder);
  const accepted = ['first', 'second'];
  for (const value of accepted) add(value);
  const free = fill(t, folder);
  const addOne = (value = `${accepted.length}`.padEnd(3000)) => add(value) && accepted.push(value);
  t.throws(() => Array.from({ length: 1000 }, () => addOne()), { code: 'SQLITE_FULL' });
  t.ok(accepted.length > 10, 'the log had room for some');
  t.strictSame(values(), accepted);
  t.strictSame(open(t, killedCopy(t, folder)).values(), accepted);
  free();
  addOne();
  t.strictSame(open(t, killedCopy(t, folder)).values(), accepted);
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
  fill(t, folder);
  const look = () => [values().map((value) => value.length), runs];
  t.strictSame(look(), [[5, 6, MiB], 1]);
  t.throws(() => add('refused'), { code: 'SQLITE_FULL' });
  t.strictSame(look(), [[5, 6, MiB], 1]);
  t.strictSame(open(t, killedCopy(t, folder)).values(), ['first', 'logged']);
  fs.rmSync(`${folder}/filler`);
  add('last');
  t.throws(() => database.transaction(() => (add('undone'), add({}))));
  t.strictSame(look(), [[5, 6, MiB, 4], 1]);
  t.equal(open(t, killedCopy(t, folder)).values().length, 4);
});

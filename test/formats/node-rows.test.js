import { crc32 } from 'node:zlib';
import t from 'tap';
import { systemClock } from '../../dist/base/clock.js';
import { BLANK_NODE } from '../../dist/store/nodes.js';
import { Store } from '../../dist/store/store.js';
import { scratchFor } from '../support/scratch.js';

const UUID = '3f0c8f0e-5d0b-4c56-9d53-0a6f6f1b7a11';
const JOURNALLESS_EXPORTS = [`9p:${UUID}`, '9p:/srv#1a.4'];
/** The numbers that every release stores in the two version slots of a cache that follows no journal. */
const STORED_FLAGS = [
  { dataVersion: 0, foreignVersion: 0, validity: 'sound', mayBeSynthetic: false },
  { dataVersion: 1, foreignVersion: 0, validity: 'racy', mayBeSynthetic: false },
  { dataVersion: 2, foreignVersion: 0, validity: 'suspect', mayBeSynthetic: false },
  { dataVersion: 0, foreignVersion: 1, validity: 'sound', mayBeSynthetic: true },
  { dataVersion: 2, foreignVersion: 1, validity: 'suspect', mayBeSynthetic: true },
];

/** The body of a node whose other fields are all zero or empty, built without the product's layouts. */
function storedBody({ dataVersion, foreignVersion }) {
  const body = Buffer.alloc(118);
  body.writeBigUInt64LE(BigInt(foreignVersion), 79);
  body.writeBigUInt64LE(BigInt(dataVersion), 87);
  body.writeUInt32LE(crc32(body.subarray(4)));
  return body;
}

function openStore(t, exportName) {
  const store = new Store(`${scratchFor(t)}/cache.db`, systemClock);
  const identity = { jcfs: 1, export: exportName, uid: 0, gid: 0, groups: [] };
  store.header.update({ identity: JSON.stringify(identity) });
  return store;
}

function insertRow(store, ino, slots) {
  store.database.prepare(`INSERT INTO nodes VALUES (?, ?, '', 'alive', 0, 0, 0, ?)`).run(ino, ino, storedBody(slots));
}

const bodyOf = (store, ino) => store.database.prepareColumn('SELECT body FROM nodes WHERE ino = ?').get(ino);

function flagsOf({ dataVersion, foreignVersion, validity, mayBeSynthetic }) {
  return { dataVersion, foreignVersion, validity, mayBeSynthetic };
}

for (const exportName of JOURNALLESS_EXPORTS) {
  t.test(`without a journal, the version slots of a row hold the node's flags: ${exportName}`, async (t) => {
    const store = openStore(t, exportName);
    for (const [index, row] of STORED_FLAGS.entries()) {
      const [ino, copy] = [10 + index, 20 + index];
      insertRow(store, ino, row);
      const node = store.nodes.get(ino);
      t.strictSame(flagsOf(node), { ...row, dataVersion: 0, foreignVersion: 0 }, 'a stored row gives its flags');

      store.nodes.add({ ...node, ...BLANK_NODE, ino: copy });
      t.strictSame(bodyOf(store, copy), storedBody(STORED_FLAGS[0]));
      store.nodes.update(copy, { validity: row.validity, mayBeSynthetic: row.mayBeSynthetic });
      t.strictSame(bodyOf(store, copy), storedBody(row), 'the flags give the same bytes');
    }
    store.eviction.noteDropped(10);
    t.strictSame(store.eviction.dropped(-1), [], 'there is no controller to report evictions to');
    store.close();
  });
}

t.test('with a journal, the version slots of a row hold versions', async (t) => {
  const store = openStore(t, UUID);
  const versions = { dataVersion: 2, foreignVersion: 1 };
  insertRow(store, 10, versions);
  t.strictSame(flagsOf(store.nodes.get(10)), { ...versions, validity: 'sound', mayBeSynthetic: false });
  store.nodes.update(10, { pinned: true });
  t.strictSame(bodyOf(store, 10), storedBody(versions));
  store.eviction.noteDropped(10);
  t.strictSame(store.eviction.dropped(-1), [10]);
  store.close();
});

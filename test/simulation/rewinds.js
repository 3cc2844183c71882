/** Checks that a rewound file holds exactly what the cache once held whole under some name, or fetched as a snapshot. */
import { ok } from 'node:assert';
import { hashOf } from '../../dist/journal/deltas.js';
import { draftOf } from '../../dist/store/owners.js';

export function checkRewinds(store) {
  const { snapshots, extents, nodes } = store;
  const seen = new Set();
  const bytesOf = (owner, { size }) => extents.readWhole(owner, { start: 0, end: size });
  const note = (bytes) => bytes && seen.add(hashOf(bytes).toString('hex'));
  const before = (method, look) => {
    const real = snapshots[method].bind(snapshots);
    snapshots[method] = (...args) => (look(...args), real(...args));
  };
  // Nothing is known here of the snapshots from before the cache was started.
  const hasOlder = snapshots.inos.size > 0;
  before('preserve', ({ ino, metadata }) => note(bytesOf(ino, metadata.attributes)));
  before('inherit', (_, { ino }) => note(bytesOf(ino, nodes.get(ino).metadata.attributes)));
  before('finishDraft', (ino, snapshot) => note(bytesOf(draftOf(ino), snapshot)));
  const restore = snapshots.restore.bind(snapshots);
  snapshots.restore = (ino) => {
    const snapshot = restore(ino);
    ok(snapshot, 'a snapshot has gaps');
    ok(hasOlder || seen.has(hashOf(bytesOf(ino, snapshot)).toString('hex')), 'a rewound file is a mix of versions');
    return snapshot;
  };
}

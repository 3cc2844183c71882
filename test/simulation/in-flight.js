/**
 * Checks that no operation is cancelled or rewritten while it has a sequence number, since the controller may apply it as
 * it was shipped. Whoever knows that it will not, as after a refusal or in recovery, clears the numbers first.
 */
import { isDeepStrictEqual } from 'node:util';
import { OplogRewriter } from '../../dist/vfs/journaled/conflicts/oplog-rewriter.js';

/** While a new folder merges with a cached one: the node that it gets, and the server's id. */
let merging;
const { mergeFolder } = OplogRewriter.prototype;
OplogRewriter.prototype.mergeFolder = function (ino, id) {
  merging = { ino, id };
  try {
    mergeFolder.call(this, ino, id);
  } finally {
    merging = undefined;
  }
};

/** The operation with the merging folder's new node in place of its old one, which is the same to the server. */
function merged({ nodes }, operation) {
  const old = nodes.withId(merging.id).ino;
  const fields = ['node', 'folder', 'toFolder', 'replaced'].filter((field) => operation[field] === old);
  return { ...operation, ...Object.fromEntries(fields.map((field) => [field, merging.ino])) };
}

function isByDesign(store, old, operation) {
  if (merging) return isDeepStrictEqual(operation, merged(store, old));
  // A write whose bytes are damaged is sent again without them, so that the numbers stay contiguous.
  if (old.kind === 'write') return isDeepStrictEqual(operation, { ...old, length: 0 });
  // A resync gives up copies. Their numbers then only mark them as in doubt.
  return old.kind === 'copy' && store.header.fields.resyncing === 1;
}

export function checkInFlight(store, report) {
  const { oplog } = store;
  for (const method of ['cancel', 'rewrite']) {
    const real = oplog[method].bind(oplog);
    oplog[method] = (row, operation) => {
      // The caller's row may be older than its shipping.
      const { sequence = null, operation: old } = oplog.get(row.id) ?? {};
      real(row, operation);
      if (sequence !== null && !isByDesign(store, old, operation))
        report(new Error(`an operation in flight was changed: ${method} of ${old.kind} ${sequence}`));
    };
  }
}

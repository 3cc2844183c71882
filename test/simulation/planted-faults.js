// Usage: planted-faults.js NAME. Plants that bug in the product, and prints which seed catches it with the check meant for it.
import { fileURLToPath } from 'node:url';
import { encode } from '../../dist/base/layout.js';
import { QueryHandler } from '../../dist/controller/session/query-handler.js';
import { deltaLayout } from '../../dist/journal/deltas.js';
import { Applier } from '../../dist/controller/apply/applier.js';
import { Rebuilder } from '../../dist/controller/apply/rebuilder.js';
import { Durability } from '../../dist/controller/durability/durability.js';
import { ExportRoot } from '../../dist/controller/tracking/export-root.js';
import { Oplog } from '../../dist/store/oplog.js';
import { UnflushedOperations } from '../../dist/store/unflushed.js';
import { Unscrubbed } from '../../dist/store/unscrubbed.js';
import { Merger } from '../../dist/vfs/cache/merger.js';
import { ConflictPolicy } from '../../dist/vfs/journaled/conflicts/policy.js';
import { plantFault } from './planting.js';
import { simulate } from './simulate.js';

const LOST_WRITES = /^acknowledged writes were lost/;
const STALE_CACHE = /^\w differs from the server/;

/** `replace` is given the real member, and returns the faulty one. `firstSeed` is a seed that is known to catch it. */
export const PLANTED_FAULTS = {
  'a cache that drops a refused operation instead of parking it': {
    member: [Oplog, 'park'],
    replace: () =>
      function (id) {
        this.cancel(this.get(id));
      },
    firstSeed: 41,
    caughtBy: LOST_WRITES,
  },
  'a cache that ships a refused operation again for ever': {
    member: [ConflictPolicy, 'refused'],
    replace: () => () => {},
    firstSeed: 205,
    caughtBy: /^no progress: one step/,
  },
  'a controller that does not journal the outcome of an operation': {
    member: [Applier, 'echo'],
    replace: () => () => {},
    firstSeed: 41,
    caughtBy: STALE_CACHE,
  },
  'a cache that forgets operations before they are durable': {
    member: [UnflushedOperations, 'add'],
    replace: () => () => {},
    firstSeed: 14,
    caughtBy: LOST_WRITES,
  },
  'a controller whose write verifier does not change with a reboot': {
    member: [Durability, 'verifier'],
    replace: () => 'always the same',
    firstSeed: 47,
    caughtBy: LOST_WRITES,
  },
  'a cache that does not scrub after a crash': {
    member: [Unscrubbed, 'addAll'],
    replace: () => () => {},
    firstSeed: 12,
    caughtBy: STALE_CACHE,
  },
  'a controller that takes any folder for its export': {
    member: [ExportRoot, 'attach'],
    replace: (attach) =>
      function () {
        return attach.call(this, true);
      },
    firstSeed: 5,
    caughtBy: /^a folder in the export's place was written to/,
  },
  'a controller that confirms every guess of a delta read': {
    member: [QueryHandler, 'answer'],
    replace: (answer) =>
      async function (query) {
        const real = await answer.call(this, query);
        if (query.kind !== 'delta' || real.record.gone) return real;
        const isAsGuessed = query.guesses.map(({ hash }) => hash !== undefined);
        return { ...real, data: encode(deltaLayout, { kind: 'bytes', isAsGuessed, data: Buffer.alloc(0) }) };
      },
    firstSeed: 6,
    caughtBy: STALE_CACHE,
  },
  'a controller that applies a delta write that it could not rebuild': {
    member: [Rebuilder, 'plainShipment'],
    replace: (rebuild) =>
      async function (shipment, recipe) {
        if (!('copies' in recipe)) return rebuild.call(this, shipment, recipe);
        const unchecked = { ...shipment, data: Buffer.alloc(shipment.operation.length) };
        return (await rebuild.call(this, shipment, recipe)) ?? unchecked;
      },
    firstSeed: 4,
    caughtBy: LOST_WRITES,
  },
  'a cache that ignores removed entries': {
    member: [Merger, 'entry'],
    replace: (merge) =>
      function (entry, object) {
        if (object) merge.call(this, entry, object);
      },
    firstSeed: 1,
    caughtBy: STALE_CACHE,
  },
};

if (process.argv[1] === fileURLToPath(import.meta.url)) await plantFault(PLANTED_FAULTS[process.argv[2]], simulate);

/** Valid values for each layout of the journal protocol. Neighboring fields differ, so that a swap of two shows. */
import { deltaLayout } from '../../dist/journal/deltas.js';
import { holeMapLayout } from '../../dist/journal/holes.js';
import { leaseReplyLayout, leaseRequestLayout } from '../../dist/journal/leases.js';
import { writeDeltaLayout } from '../../dist/journal/delta-writes.js';
import { conditionLayout } from '../../dist/journal/conditions.js';
import { batchLayout } from '../../dist/journal/operations.js';
import { answerLayout, queryLayout } from '../../dist/journal/queries.js';
import { helloLayout, journalMessageLayout, preambleLayout } from '../../dist/journal/messages.js';
import { changesLayout, watchRequestLayout } from '../../dist/journal/watch.js';

const state = {
  attributes: {
    mode: 0o100644,
    nlink: 1,
    uid: 2,
    gid: 3,
    rdev: 4,
    size: 5,
    blocks: 6,
    atime: -7n,
    mtime: 8n,
    ctime: 9n,
  },
  volume: 10,
  xattrs: [{ name: 'user.a', value: Buffer.of(11) }],
  version: 12,
  foreignVersion: 13,
  dataVersion: 14,
  backingId: 'backing',
};
const file = {
  qid: { type: 0, version: 1, path: 2n },
  state,
  history: { since: 3, ranges: [{ version: 4, start: 5, end: 2 ** 40 }] },
  origin: 'a cache',
  originHost: 'a host',
  content: Buffer.from('bytes'),
};
const folder = {
  qid: { type: 0x80, version: 3, path: 1n },
  state: { ...state, attributes: { ...state.attributes, mode: 0o40755 } },
  entries: [{ name: 'added', object: file }, { name: 'removed' }],
};
const gone = { qid: { type: 0, version: 4, path: 5n }, gone: true };
const space = { blockSize: 1, blocks: 2n, freeBlocks: 3n, availableBlocks: 4n, files: 5n, freeFiles: 6n };
const outcomes = [
  { kind: 'created', sequence: 1, node: 2, id: 3, merged: true },
  { kind: 'refused', sequence: 4, reason: 'denied', errno: 28 },
];
const lock = { type: 'write', start: 1, end: 2, owner: 3n, isFlock: true, pid: 4 };
const position = { journal: 'journal', offset: 1 };
const entry = { folder: 1, name: 'a' };

const OPERATIONS = [
  { kind: 'create', node: 2, ...entry, what: { mode: 0o120777, uid: 3, gid: 4, rdev: 5, target: 't' }, time: 6n },
  { kind: 'write', node: 2, offset: 3, length: 1, time: 4n },
  { kind: 'copy', node: 2, sourceId: 3, length: 4 },
  { kind: 'change', node: 2, changes: { mode: 3, uid: 4, gid: 5, size: 6, atime: 7n, mtime: -8n } },
  { kind: 'change', node: 2, changes: { size: 0 } },
  { kind: 'setXattr', node: 2, name: 'user.a', value: Buffer.of(3) },
  { kind: 'link', node: 2, ...entry },
  { kind: 'remove', node: 2, ...entry },
  { kind: 'rename', node: 2, ...entry, toFolder: 3, toName: 'b', replaced: 4 },
  { kind: 'recheckEntry', ...entry },
  { kind: 'recheckNode', node: 2 },
  { kind: 'sync' },
];
const bindings = [
  { node: 1, id: 2, dataVersion: 3, inUse: true, isSuperseded: false, isUnlinked: false },
  { node: 4, id: 5, dataVersion: 6, inUse: false, isSuperseded: true, isUnlinked: false },
];

export const BATCHES = OPERATIONS.map((operation) => ({
  acknowledged: 1,
  shipments: [{ sequence: 2, operation, bindings, data: Buffer.of(3) }],
}));

const recipe = { copies: [{ at: 1, offset: 2, length: 3 }], hash: Buffer.alloc(32, 4) };
const WRITE_DELTAS = [
  { kind: 'none' },
  { kind: 'keepBasis', length: 1 },
  { kind: 'fromBasis', ...recipe },
  { kind: 'fromFile', node: 1, id: 2, ...recipe },
  { kind: 'zeros', isHole: true },
];

const CONDITIONS = [
  { kind: 'none' },
  { kind: 'replaces', modes: [1, 2], foreignVersion: 3 },
  { kind: 'append' },
  { kind: 'inherits', acls: [{ name: 'system.posix_acl_access', value: Buffer.from('acl') }] },
];

const JOURNAL_MESSAGES = [
  { kind: 'welcome', ...position, continues: true, applied: 2, root: folder, space },
  { kind: 'page', offset: 1, head: 2, applied: 3, more: true, outcomes, records: [folder, file, gone] },
  { kind: 'heartbeat', space },
  {
    kind: 'terms',
    token: 't',
    verifier: 'v',
    crashes: 3,
    durable: 1,
    wentBack: true,
    stamp: 2,
    volumeId: 'i',
    isRootAccepted: false,
  },
  { kind: 'diverged', durable: 1 },
  { kind: 'durable', sequence: 1, flushedAt: 2n },
];

const QUERIES = [
  { kind: 'stat', id: 1 },
  { kind: 'lookup', id: 1, name: 'a', contentBytes: 2 },
  { kind: 'list', id: 1, after: 'a', contentBytes: 2 },
  { kind: 'read', id: 1, offset: 2, length: 3 },
  {
    kind: 'delta',
    id: 1,
    offset: 2,
    guesses: [{ length: 3, hash: Buffer.alloc(32, 4) }, { length: 5 }],
    mayDescribe: true,
  },
  { kind: 'holes', id: 1, offset: 2 },
  { kind: 'copy', id: 1, dataVersion: 2, offset: 3, sourceId: 4, sourceOffset: 5, length: 6 },
  { kind: 'subtree', id: 1, contentBytes: 2, namesBelow: 3 },
  { kind: 'checksum', id: 1, offset: 2, length: 3 },
];

const LEASE_REQUESTS = [
  { kind: 'renew', stored: 1 },
  { kind: 'release' },
  { kind: 'acquireWriteLease', stored: 1 },
  { kind: 'releaseWriteLease' },
  { kind: 'lock', id: 5, lock, how: 'wait' },
  { kind: 'reclaim', token: 6, wasWriting: true, claims: [{ id: 5, lock }] },
  { kind: 'confirm', stored: 7, wanted: 8 },
];

/** By name: [layout, values]. */
export const SAMPLES = {
  hello: [helloLayout, [{ ...position, maxSeenHead: 2, acknowledged: 3, lastSent: 4 }]],
  preamble: [preambleLayout, [{ guard: 0xffff, token: 'token', durable: 1 }]],
  'journal message': [journalMessageLayout, JOURNAL_MESSAGES],
  batch: [batchLayout, BATCHES],
  'write delta': [writeDeltaLayout, WRITE_DELTAS],
  condition: [conditionLayout, CONDITIONS],
  query: [queryLayout, QUERIES.map((query) => ({ query, mayDeflate: true }))],
  answer: [answerLayout, [{ head: 1, applied: 2, record: file, more: true, data: Buffer.of(3), below: folder }]],
  delta: [
    deltaLayout,
    [
      { kind: 'bytes', isAsGuessed: [true, false], data: Buffer.of(1) },
      { kind: 'descriptions', pieces: [undefined, { length: 1, anchor: Buffer.of(2), hash: Buffer.alloc(32, 3) }] },
    ],
  ],
  'hole map': [holeMapLayout, [{ holes: [{ start: 1, end: 2 }], end: 3 }]],
  'lease request': [leaseRequestLayout, LEASE_REQUESTS],
  'lease reply': [
    leaseReplyLayout,
    [
      { offset: 5, blocker: lock },
      { offset: 6 },
      { offset: 0, reclaimed: { token: 7, isGranted: true, refused: [1] } },
    ],
  ],
  'watch request': [watchRequestLayout, [{ id: 2, position, only: 'a' }, { id: 3 }]],
  changes: [
    changesLayout,
    [{ position, isLost: false, changes: [{ kind: 'removed', path: 'd/f', isFolder: true, offset: 2 }] }],
  ],
};

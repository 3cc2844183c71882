/**
 * Operations: the changes that a cache makes through its mount and ships to the controller.
 *
 * The life of an operation:
 * 1. The cache changes its own copy, and appends the operation to its oplog (store/oplog.ts).
 * 2. Writeback wraps it in a `Shipment`, with a sequence number, and writes a `Batch` of those to the controller.
 * 3. The controller applies it or refuses it (controller/apply). A journal page acknowledges it, with an `Outcome` if
 *    it created an object or was refused.
 * 4. A `durable` message says that the server's disk has it, and the cache forgets it.
 *
 * An operation names objects by the cache's own inode numbers, which exist before the controller has given the object
 * an id. The shipment's bindings supply the ids.
 */
import {
  blob,
  fileName,
  flag,
  i64,
  list,
  oneOf,
  optional,
  string,
  struct,
  trailing,
  u16,
  u32,
  u53,
  u8,
  union,
  type ValueOf,
} from '../base/layout.js';
import { entryRef, type Name } from '../base/names.js';
import { conditionLayout } from './conditions.js';
import { writeDeltaLayout } from './delta-writes.js';

const node = u53;
const entry = { folder: u53, name: fileName };

const changes = struct({
  mode: optional(u32),
  uid: optional(u32),
  gid: optional(u32),
  size: optional(u53),
  atime: optional(i64),
  mtime: optional(i64),
});

const newObject = struct({
  mode: u32,
  uid: optional(u32),
  gid: optional(u32),
  rdev: optional(u32),
  target: optional(string),
});

/**
 * This layout is both sent and stored in the oplog, and a kind is encoded as its position in the list. To add a kind:
 * - Append it. Never reorder the kinds or change the fields of an existing one.
 * - An older controller cannot decode a batch that holds it. Add a capability (identity.ts), and use the kind only with
 *   a controller that lists the capability.
 * - An older jcfs cannot read an oplog that holds it. Add a script to cache-schema, so that it refuses the cache.
 * - Check the functions at the end of this file and store/operation-index.ts, apply the kind in controller/apply, and
 *   handle its refusal and its recovery in vfs/journaled/conflicts and vfs/journaled/recovery.
 */
export const operationLayout = union({
  create: { node, ...entry, what: newObject, time: i64 },
  /** Holds no bytes: they are read from the cache's extents when the operation is shipped. */
  write: { node, offset: u53, length: u32, time: i64 },
  /** Fills the file with the first `length` bytes of the object `sourceId`, on the server. */
  copy: { node, sourceId: u53, length: u53 },
  change: { node, changes },
  /** Without a value, removes the attribute. */
  setXattr: { node, name: string, value: optional(blob) },
  link: { node, ...entry },
  remove: { node, ...entry },
  rename: { node, ...entry, toFolder: u53, toName: fileName, replaced: optional(node) },
  /** The two rechecks change nothing. They make the controller journal the current state of the entry or node. */
  recheckEntry: entry,
  recheckNode: { node },
  /** Acknowledged once every earlier operation is on the server's disk, and every earlier change is in the journal. */
  sync: {},
});
export type Operation = ValueOf<typeof operationLayout>;
export type OperationOf<K extends Operation['kind']> = Extract<Operation, { kind: K }>;

/** What the cache knows, at the time of shipping, of one node that the operation names. */
const bindingLayout = struct({
  node,
  /**
   * 0 if the cache has not received the id yet. The controller then uses the id that it gave at the node's creation.
   */
  id: u53,
  /**
   * The data version that the operation builds on. If another writer has changed the bytes since, that is a conflict.
   */
  dataVersion: u53,
  /** A program may have the node open, so the object must stay readable if this operation removes its last name. */
  inUse: flag,
  /** The file is being renamed aside for a new version, as editors do, so another writer's edit of it is a conflict. */
  isSuperseded: flag,
  /** The cache has unlinked the node and ignored any new names for it, so the controller must report them again. */
  isUnlinked: flag,
});

export const shipmentLayout = struct({
  sequence: u53,
  operation: operationLayout,
  bindings: list(u8, bindingLayout),
  data: blob,
});
export type Shipment = ValueOf<typeof shipmentLayout>;

export const batchLayout = struct({
  /** The last sequence number whose outcome the cache had stored when it built the batch. */
  acknowledged: u53,
  shipments: list(u16, shipmentLayout),
  /** One for each shipment, and only for a controller with the `deltas` capability. */
  deltas: trailing(list(u16, writeDeltaLayout)),
  /** One for each shipment, and only for a controller with the `conditions` capability. `deltas` may then be empty. */
  conditions: trailing(list(u16, conditionLayout)),
  /**
   * The batch's place in a chain, for a controller with the `chains` capability. A chain is applied only once its last
   * batch has arrived. Any batch but a `middle` or a `last` abandons an unfinished chain, as the session's end does.
   */
  chain: trailing(oneOf(['first', 'middle', 'last'])),
});
export type Batch = ValueOf<typeof batchLayout>;

/** The error for a batch of a chain that the controller has no room to hold. It ends the session. */
export const CHAIN_TOO_LARGE = 'EFBIG';

/**
 * A batch's stamp is the offset at which the cache writes it, picked at random. Two copies of a running cache give the
 * same sequence numbers to different operations, and only the stamp tells whose operations the controller applied. This
 * value means that no stamp is known.
 */
export const UNKNOWN_STAMP = 0;

/** A reason is encoded as its position. An older cache cannot decode a new one, so it must never be sent one. */
const reasonLayout = oneOf([
  /** Someone else changed the content since the version this was based on. */
  'changed',
  /** The object no longer exists. */
  'gone',
  /** The folder that was to receive the name no longer exists. */
  'folderGone',
  /** The name no longer leads to the object. */
  'moved',
  /** The new name leads to something that the cache did not mean to replace, or a `replaces` condition has failed. */
  'taken',
  /** The server's filesystem or the controller's rules returned an error, which is the refusal's errno. */
  'denied',
  /** A delta write could not be rebuilt. This is no conflict: the cache ships the write again, whole. */
  'mismatch',
]);
export type RefusalReason = ValueOf<typeof reasonLayout>;

export const entryLayout = struct({ folder: u53, name: string });

/**
 * An operation that is acknowledged without an outcome succeeded. After a refusal, the controller ignores every batch
 * until one acknowledges the refusal.
 */
export const outcomeLayout = union({
  /** `merged` means that a folder of that name existed already, and `id` is that folder's. */
  created: { sequence: u53, node, id: u53, merged: flag },
  refused: { sequence: u53, reason: reasonLayout, errno: u16 },
});
export type Outcome = ValueOf<typeof outcomeLayout>;
export type Refusal = Extract<Outcome, { kind: 'refused' }>;

/** What a cache writes to its dropped file: the ids of objects that it no longer holds. */
export const droppedLayout = list(u32, u53);

export interface Entry {
  folder: number;
  name: Name;
}

export const sameEntry = (one: Entry, other: Entry): boolean => one.folder === other.folder && one.name === other.name;

/** The entry as a key for maps. */
export const refOf = ({ folder, name }: Entry): string => entryRef(folder, name);

/** The entries that an operation reads or changes. */
export function entriesOf(operation: Operation): Entry[] {
  if (!('folder' in operation)) return [];
  const { folder, name } = operation;
  if (operation.kind !== 'rename') return [{ folder, name }];
  return [
    { folder, name },
    { folder: operation.toFolder, name: operation.toName },
  ];
}

/** The nodes that an operation acts on, without the folders of its entries. */
export function subjectsOf(operation: Operation): number[] {
  if (!('node' in operation)) return [];
  return operation.kind === 'rename' && operation.replaced ? [operation.node, operation.replaced] : [operation.node];
}

/** Every node that an operation names: its subjects, and the folders of its entries. */
export function nodesOf(operation: Operation): number[] {
  return [...new Set([...subjectsOf(operation), ...entriesOf(operation).map(({ folder }) => folder)])];
}

export function changesNothing({ kind }: Operation): boolean {
  return kind === 'sync' || kind === 'recheckEntry' || kind === 'recheckNode';
}

/** The mtime that the operation gives to its object, if it sets one. */
export function timeOf(operation: Operation): bigint | undefined {
  if (operation.kind === 'change') return operation.changes.mtime;
  return 'time' in operation ? operation.time : undefined;
}

/** Whether the mtime may be one that a program chose. That of a truncation is the clock's, unless it is in whole seconds. */
export function mayHaveChosenTime(operation: Operation): boolean {
  if (operation.kind !== 'change') return false;
  const { mtime, size } = operation.changes;
  return mtime !== undefined && (size === undefined || mtime % 1_000_000_000n === 0n);
}

export function changesContent(operation: Operation): boolean {
  const { kind } = operation;
  return kind === 'write' || kind === 'copy' || (kind === 'change' && operation.changes.size !== undefined);
}

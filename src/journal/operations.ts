/**
 * The changes that a cache logs and ships. They name objects by the cache's own inode numbers, which exist
 * before the controller has heard of an object; bindings supply the ids when an operation is shipped.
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
  u16,
  u32,
  u53,
  u8,
  union,
  type ValueOf,
} from '../base/layout.js';
import type { Name } from '../base/names.js';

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

export const operationLayout = union({
  create: { node, ...entry, what: newObject, time: i64 },
  /** The bytes are taken from the cache when it is shipped. */
  write: { node, offset: u53, length: u32, time: i64 },
  /** Fills a file with the first bytes of the object with that id. */
  copy: { node, sourceId: u53, length: u53 },
  change: { node, changes },
  setXattr: { node, name: string, value: optional(blob) },
  link: { node, ...entry },
  remove: { node, ...entry },
  rename: { node, ...entry, toFolder: u53, toName: fileName, replaced: optional(node) },
  /** These two change nothing, but make the journal say how things are. */
  recheckEntry: entry,
  recheckNode: { node },
  /** Done once every earlier operation is on the server's disk, and every earlier change is in the journal. */
  sync: {},
});
export type Operation = ValueOf<typeof operationLayout>;
export type OperationOf<K extends Operation['kind']> = Extract<Operation, { kind: K }>;

const bindingLayout = struct({
  node,
  /** 0 if the cache does not know it yet: the controller then remembers it from the creation. */
  id: u53,
  dataVersion: u53,
  /** A program may have it open, so it must stay readable if this operation takes its last name. */
  inUse: flag,
  /** It is being moved aside for a new version, as editors do, so an edit of it is a conflict. */
  isSuperseded: flag,
  /** The cache takes it for removed, and has passed over any new names that it was told of. */
  isUnlinked: flag,
});

export const shipmentLayout = struct({
  sequence: u53,
  operation: operationLayout,
  bindings: list(u8, bindingLayout),
  data: blob,
});
export type Shipment = ValueOf<typeof shipmentLayout>;

/** `acknowledged` is the last sequence number whose outcome the cache had stored when it built the batch. */
export const batchLayout = struct({ acknowledged: u53, shipments: list(u16, shipmentLayout) });
export type Batch = ValueOf<typeof batchLayout>;

/**
 * A batch is written at an offset that the cache picks at random: its stamp. Two copies of a running cache give the
 * same sequence numbers to different operations, and only the stamp tells whose the controller has applied.
 */
export const UNKNOWN_STAMP = 0;

const reasonLayout = oneOf([
  /** Someone else changed the content since the version this was based on. */
  'changed',
  'gone',
  /** The folder that was to receive the name no longer exists. */
  'folderGone',
  /** The name no longer leads to the object. */
  'moved',
  /** The new name leads to something that the cache did not mean to replace. */
  'taken',
  /** The server's filesystem or rules said no. See the errno. */
  'denied',
]);
export type RefusalReason = ValueOf<typeof reasonLayout>;

export const entryLayout = struct({ folder: u53, name: string });

/** Any other operation that was passed simply succeeded. After a refusal, all are ignored until it is acknowledged. */
export const outcomeLayout = union({
  /** `merged` means that a folder of that name was there already. */
  created: { sequence: u53, node, id: u53, merged: flag },
  refused: { sequence: u53, reason: reasonLayout, errno: u16 },
});
export type Outcome = ValueOf<typeof outcomeLayout>;
export type Refusal = Extract<Outcome, { kind: 'refused' }>;

export const droppedLayout = list(u32, u53);

export interface Entry {
  folder: number;
  name: Name;
}

export const sameEntry = (one: Entry, other: Entry): boolean => one.folder === other.folder && one.name === other.name;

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

/** The objects that an operation acts on, leaving out the folders of its places. */
export function subjectsOf(operation: Operation): number[] {
  if (!('node' in operation)) return [];
  return operation.kind === 'rename' && operation.replaced ? [operation.node, operation.replaced] : [operation.node];
}

export function nodesOf(operation: Operation): number[] {
  return [...new Set([...subjectsOf(operation), ...entriesOf(operation).map(({ folder }) => folder)])];
}

export function changesNothing({ kind }: Operation): boolean {
  return kind === 'sync' || kind === 'recheckEntry' || kind === 'recheckNode';
}

/** The mtime that it gives to its object. */
export function timeOf(operation: Operation): bigint | undefined {
  if (operation.kind === 'change') return operation.changes.mtime;
  return 'time' in operation ? operation.time : undefined;
}

export function changesContent(operation: Operation): boolean {
  const { kind } = operation;
  return kind === 'write' || kind === 'copy' || (kind === 'change' && operation.changes.size !== undefined);
}

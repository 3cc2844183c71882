/**
 * Records, which journal pages and answers carry. A record is a qid and a list of type-length-value fields. It gives an
 * object's current state, never the steps that led there, so records can be combined, repeated, or skipped in favour of
 * a later one.
 */
import { type Attributes, isFolder, isKnownType, type Xattr } from '../base/attributes.js';
import { malformed, Reader, type Writer } from '../base/bytes.js';
import {
  blob,
  fileName,
  i64,
  type Layout,
  list,
  optional,
  string,
  struct,
  text,
  u16,
  u32,
  u53,
  u8,
  type ValueOf,
} from '../base/layout.js';
import type { Name } from '../base/names.js';
import { qidTypeOf } from '../styx/constants.js';
import { type Qid, qidLayout } from '../styx/messages.js';

const attributesLayout: Layout<Attributes> = struct({
  mode: u32,
  nlink: u32,
  uid: u32,
  gid: u32,
  rdev: u32,
  size: u53,
  blocks: u53,
  atime: i64,
  mtime: i64,
  ctime: i64,
});

export const xattrsLayout: Layout<Xattr[]> = list(u16, struct({ name: string, value: blob }));

/** All that can be known of an object without reading it. */
export const metadataLayout = struct({
  attributes: attributesLayout,
  /** Which of the export's filesystems the object is on. Links and renames do not cross filesystems. */
  volume: u32,
  target: optional(string),
  xattrs: xattrsLayout,
});
export type Metadata = ValueOf<typeof metadataLayout>;

const versionsLayout = struct({
  /** Goes up with every change to the object. */
  version: u53,
  /** The last version that the receiving cache did not cause. */
  foreignVersion: u53,
  /** The last change of content that the receiving cache did not cause. Cached bytes are valid while it is the same. */
  dataVersion: u53,
  /** What the export's filesystem knows the object by. Unlike the id, it outlives the controller's state. */
  backingId: text,
});
export type Versions = ValueOf<typeof versionsLayout>;

/** Every change of content after version `since` lies within a range of that version or a later one. */
export const historyLayout = struct({ since: u53, ranges: list(u8, struct({ version: u53, start: u53, end: u53 })) });
export type History = ValueOf<typeof historyLayout>;

export type ObjectState = Metadata & Versions;

type Likeness = Pick<Attributes, 'mode' | 'size' | 'mtime'>;

/** The steps to which archives and filesystems round a time down, in nanoseconds. */
const TIME_GRAINS = [1n, 100n, 1000n, 10_000_000n, 1_000_000_000n];

/** rsync's quick check: whether the second object has the size and mtime that a copy of the first would have. */
export function looksLikeCopy(original: Likeness, { mode, size, mtime }: Likeness): boolean {
  const hasItsTime = TIME_GRAINS.some((grain) => mtime === original.mtime - (original.mtime % grain));
  return hasItsTime && (isFolder(mode) || size === original.size);
}

export interface EntryRecord {
  name: Name;
  /** Absent if the folder has no such name. */
  object?: ObjectRecord | undefined;
}

export interface ObjectRecord {
  qid: Qid;
  state?: ObjectState;
  history?: History;
  /** The UUID of the cache that caused the last change, if one did. */
  origin?: string | undefined;
  /** The name of that cache's machine. Only a cache that has given its own host knows this field. */
  originHost?: string | undefined;
  gone?: boolean;
  entries?: EntryRecord[];
  /** All the bytes of a small file. */
  content?: Buffer;
  /** The record had a field that this release does not know, so nothing cached about the object can be trusted. */
  unknownField?: boolean;
}

const Field = {
  METADATA: 1,
  VERSIONS: 2,
  HISTORY: 3,
  ORIGIN: 4,
  GONE: 5,
  ENTRY_ADDED: 6,
  ENTRY_REMOVED: 7,
  CONTENT: 8,
  ORIGIN_HOST: 9,
  /** No release knows this one, so every cache revalidates the object. */
  UNKNOWN: 255,
} as const;

/** In 9P a qid version of 0 marks a synthetic file, so the 32-bit version skips 0 when it wraps. */
export function makeQid(id: number, mode: number, version: number): Qid {
  return { type: qidTypeOf(mode), version: ((version - 1) % 0xffffffff) + 1, path: BigInt(id) };
}

export const idOf = (record: ObjectRecord): number => Number(record.qid.path);

function writeRecord(writer: Writer, record: ObjectRecord): void {
  const field = <T>(type: number, layout: Layout<T>, value: T | undefined): void => {
    if (value !== undefined) writer.u8(type).sized(() => layout.write(writer, value));
  };
  qidLayout.write(writer, record.qid);
  writer.sized(() => {
    field(Field.METADATA, metadataLayout, record.state);
    field(Field.VERSIONS, versionsLayout, record.state);
    field(Field.HISTORY, historyLayout, record.history);
    field(Field.ORIGIN, text, record.origin);
    field(Field.ORIGIN_HOST, text, record.originHost);
    if (record.gone) writer.u8(Field.GONE).u32(0);
    if (record.unknownField) writer.u8(Field.UNKNOWN).u32(0);
    if (record.content) blob.write(writer.u8(Field.CONTENT), record.content);
    for (const { name, object } of record.entries ?? []) {
      writer.u8(object ? Field.ENTRY_ADDED : Field.ENTRY_REMOVED).sized(() => {
        fileName.write(writer, name);
        if (object) writeRecord(writer, object);
      });
    }
  });
}

function readRecord(reader: Reader, nested: boolean): ObjectRecord {
  const record: ObjectRecord = { qid: qidLayout.read(reader) };
  if (record.qid.path === 0n || record.qid.path >= 2n ** 51n) throw malformed('an id is out of range');
  let metadata: Metadata | undefined;
  let versions: Versions | undefined;
  for (const fields = new Reader(blob.read(reader)); fields.left > 0;) {
    const type = fields.u8();
    const bytes = blob.read(fields);
    const value = new Reader(bytes);
    if (type === Field.METADATA) metadata = metadataLayout.read(value);
    else if (type === Field.VERSIONS) versions = versionsLayout.read(value);
    else if (type === Field.HISTORY) record.history = historyLayout.read(value);
    else if (type === Field.ORIGIN) record.origin = text.read(value);
    else if (type === Field.ORIGIN_HOST) record.originHost = text.read(value);
    else if (type === Field.GONE) record.gone = true;
    else if (type === Field.CONTENT) record.content = bytes;
    else if (type !== Field.ENTRY_ADDED && type !== Field.ENTRY_REMOVED) record.unknownField = true;
    else if (nested) throw malformed('an entry holds entries');
    else (record.entries ??= []).push(readEntry(value, type === Field.ENTRY_ADDED));
  }
  if (metadata && !isKnownType(metadata.attributes.mode)) throw malformed('an object is of no known type');
  if (metadata && versions) record.state = { ...metadata, ...versions };
  else if (nested) throw malformed('an entry has no attributes');
  return record;
}

function readEntry(reader: Reader, added: boolean): EntryRecord {
  const name = fileName.read(reader);
  return added ? { name, object: readRecord(reader, true) } : { name };
}

export const recordLayout: Layout<ObjectRecord> = { read: (reader) => readRecord(reader, false), write: writeRecord };

/** An upper bound on the encoded size of a record and the name that leads to it, without the record's entries. */
export function boundOnBytes(record: ObjectRecord | undefined, name = ''): number {
  const xattrs = record?.state?.xattrs.reduce((sum, xattr) => sum + 6 + xattr.name.length + xattr.value.length, 0);
  const ranges = record?.history?.ranges.length ?? 0;
  const variable =
    (record?.state?.target?.length ?? 0) + (record?.state?.backingId.length ?? 0) + (record?.content?.length ?? 0);
  return 232 + (record?.originHost?.length ?? 0) + name.length + (xattrs ?? 0) + 24 * ranges + variable;
}

export function boundOnEntries({ entries = [] }: ObjectRecord): number {
  return entries.reduce((sum, { name, object }) => sum + boundOnBytes(object, name), 0);
}

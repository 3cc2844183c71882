/** What crosses a cache's journal file: one hello written, then a welcome, pages and pulses read. */
import type { DiskSpace } from '../base/attributes.js';
import { flag, i64, type Layout, list, struct, text, u16, u32, u53, u64, union, type ValueOf } from '../base/layout.js';
import { outcomeLayout } from './operations.js';
import { recordLayout } from './records.js';

export const helloLayout = struct({
  /** With `offset`, the cache's position. Empty if it has none. */
  journal: text,
  offset: u53,
  /** The highest `head` the cache has seen. A controller that never got that far has lost state. */
  maxSeenHead: u53,
  acknowledged: u53,
  lastSent: u53,
});
export type Hello = ValueOf<typeof helloLayout>;

/** A preamble is written at this offset, ahead of the hello. A controller that knows of none fails that one write. */
export const PREAMBLE_OFFSET = 1;
/** Read as the length of a hello's first field, this makes sure that a preamble is never taken for a hello. */
export const PREAMBLE_GUARD = 0xffff;

/** Asks for the messages `terms`, `diverged` and `durable`. Bytes after these fields are for later versions. */
export const preambleLayout = struct({
  guard: u16,
  /** From the last `terms`. Of two copies of a cache, only one can hold the current token. */
  token: text,
  /** The cache has no change up to this sequence number that it could send again. */
  durable: u53,
});
export type Preamble = ValueOf<typeof preambleLayout>;

export const diskSpaceLayout: Layout<DiskSpace> = struct({
  blockSize: u32,
  blocks: u64,
  freeBlocks: u64,
  availableBlocks: u64,
  files: u64,
  freeFiles: u64,
});

export const journalMessageLayout = union({
  /** Unless `continues`, the controller knows nothing of what the cache holds, and ids may have changed. */
  welcome: { journal: text, offset: u53, continues: flag, applied: u53, root: recordLayout, space: diskSpaceLayout },
  page: {
    offset: u53,
    head: u53,
    /** The last of the cache's operations that the records reflect. */
    applied: u53,
    more: flag,
    outcomes: list(u32, outcomeLayout),
    records: list(u32, recordLayout),
  },
  heartbeat: { space: diskSpaceLayout },
  /** Comes ahead of the welcome. */
  terms: {
    token: text,
    /** NFS's write verifier: it changes when the export may have lost what was not flushed. */
    verifier: text,
    /** The cache's operations up to this one reached the disk. */
    durable: u53,
    /** The controller's state lacks operations that it had reported as applied. */
    wentBack: flag,
    /** The stamp of the batch that brought the last applied operation. */
    stamp: u53,
    /** With the root's key, this identifies the exported folder. */
    volumeId: text,
    /** An administrator has said that this folder is the export. */
    isRootAccepted: flag,
  },
  /** In place of the welcome: another copy of this cache has used its UUID. */
  diverged: { durable: u53 },
  /** Operations up to `sequence` are on the disk, and so is every change whose ctime is before `flushedAt`. */
  durable: { sequence: u53, flushedAt: i64 },
});
export type JournalMessage = ValueOf<typeof journalMessageLayout>;
export type Welcome = Extract<JournalMessage, { kind: 'welcome' }>;
export type Terms = Extract<JournalMessage, { kind: 'terms' }>;
export type DurableMark = Extract<JournalMessage, { kind: 'durable' }>;
export type Page = Extract<JournalMessage, { kind: 'page' }>;

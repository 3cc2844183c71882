/**
 * The messages of a cache's journal file. The cache writes a preamble and a hello. Each read then gets one message:
 * first the terms and the welcome, then pages, durable marks and heartbeats.
 */
import type { DiskSpace } from '../base/attributes.js';
import {
  flag,
  i64,
  type Layout,
  list,
  struct,
  text,
  trailing,
  u16,
  u32,
  u53,
  u64,
  union,
  type ValueOf,
} from '../base/layout.js';
import { outcomeLayout } from './operations.js';
import { recordLayout } from './records.js';

export const helloLayout = struct({
  /** The journal's UUID, which with `offset` is the cache's position. Empty if the cache has never connected. */
  journal: text,
  offset: u53,
  /** The highest `head` the cache has seen. A controller that never got that far has lost state. */
  maxSeenHead: u53,
  /** Sequence numbers: the last whose outcome the cache has stored, and the last that it has given out. */
  acknowledged: u53,
  lastSent: u53,
});
export type Hello = ValueOf<typeof helloLayout>;

/**
 * A preamble is written at this offset, ahead of the hello. A controller without the capability fails just that write.
 */
export const PREAMBLE_OFFSET = 1;
/**
 * A preamble's first field. As the length of a hello's first field it is too long, so no preamble decodes as a hello.
 */
export const PREAMBLE_GUARD = 0xffff;

/**
 * Asks for the messages `terms`, `diverged` and `durable`. Bytes after these fields are ignored, for later releases.
 */
export const preambleLayout = struct({
  guard: u16,
  /** The token of the last `terms`. Of two copies of a cache, only one can hold the current token. */
  token: text,
  /** The cache holds no operation up to this sequence number that it could send again. */
  durable: u53,
  /** The name of the cache's machine. Giving it also asks for the authors' hosts in records, and for `unscanned`. */
  host: trailing(text),
  /** Asks for ACLs among the extended attributes of records. */
  wantsAcls: trailing(flag),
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

/**
 * A kind is encoded as its position in the list. To add a kind:
 * - Append it. Never reorder the kinds or change the fields of an existing one.
 * - An older cache drops the connection at a kind that it does not know, so send the kind only to a cache that asks for
 *   it. Let the cache ask in a new trailing field of the preamble, and list a capability (identity.ts).
 * - Send it from controller/session/feed.ts, and pass it to the follower in remote/link.ts.
 */
export const journalMessageLayout = union({
  /**
   * Unless `continues`, the controller knows nothing of what the cache holds, ids may differ, and the cache resyncs.
   */
  welcome: { journal: text, offset: u53, continues: flag, applied: u53, root: recordLayout, space: diskSpaceLayout },
  page: {
    offset: u53,
    /** The end of the journal when the page was built. `offset` is the cache's position once it has stored the page. */
    head: u53,
    /** The sequence number of the last of the cache's operations that the records reflect. It acknowledges them. */
    applied: u53,
    /** More records were waiting than fitted in the page. */
    more: flag,
    outcomes: list(u32, outcomeLayout),
    records: list(u32, recordLayout),
    /** If errors have kept parts of the export from being scanned, how many. Changes there may be missing. */
    unscanned: trailing(u32),
  },
  heartbeat: { space: diskSpaceLayout },
  /** Comes ahead of the welcome. */
  terms: {
    token: text,
    /** A write verifier, as in NFS: it changes when the export may have lost what was not flushed. */
    verifier: text,
    /** How often the export has come back from a crash, as opposed to an orderly stop. */
    crashes: u53,
    /** The cache's operations up to this sequence number are on the server's disk. */
    durable: u53,
    /** The controller's state lacks operations that it had reported as applied. */
    wentBack: flag,
    /** The stamp of the batch that brought the last applied operation. */
    stamp: u53,
    /** With the root's backing id, this identifies the exported folder. */
    volumeId: text,
    /** An administrator has confirmed, with "jcfs accept", that this folder is the export. */
    isRootAccepted: flag,
  },
  /** Sent instead of the welcome: another copy of this cache has used its UUID, so the cache must take a new one. */
  diverged: { durable: u53 },
  /** Operations up to `sequence` are on the disk, and so is every change whose ctime is before `flushedAt`. */
  durable: { sequence: u53, flushedAt: i64 },
});
export type JournalMessage = ValueOf<typeof journalMessageLayout>;
export type Welcome = Extract<JournalMessage, { kind: 'welcome' }>;
export type Terms = Extract<JournalMessage, { kind: 'terms' }>;
export type DurableMark = Extract<JournalMessage, { kind: 'durable' }>;
export type Page = Extract<JournalMessage, { kind: 'page' }>;

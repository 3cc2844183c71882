/** What crosses a cache's journal file: one hello written, then a welcome, pages and pulses read. */
import type { DiskSpace } from '../base/attributes.js';
import { flag, type Layout, list, struct, text, u32, u53, u64, union, type ValueOf } from '../base/layout.js';
import { outcomeLayout } from './operations.js';
import { recordLayout } from './records.js';

export const helloLayout = struct({
  /** With `offset`, the cache's position. Empty if it has none. */
  journal: text,
  offset: u53,
  /** The highest `head` the cache has seen. A controller that never got that far has lost state. */
  horizon: u53,
  acknowledged: u53,
  lastSent: u53,
});
export type Hello = ValueOf<typeof helloLayout>;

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
  pulse: { space: diskSpaceLayout },
});
export type JournalMessage = ValueOf<typeof journalMessageLayout>;
export type Welcome = Extract<JournalMessage, { kind: 'welcome' }>;
export type Page = Extract<JournalMessage, { kind: 'page' }>;

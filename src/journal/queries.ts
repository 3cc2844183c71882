/** The messages of a cache's fetch file. A query is written, and the next read on that fid gets the answer. */
import { MiB } from '../base/bytes.js';
import {
  blob,
  fileName,
  flag,
  list,
  optional,
  string,
  struct,
  text,
  u16,
  u32,
  u53,
  union,
  type ValueOf,
} from '../base/layout.js';
import { guessesLayout } from './deltas.js';
import { recordLayout } from './records.js';

/** One `copy` query copies no more, so that its caller can be interrupted. */
export const MAX_COPY_BYTES = 256 * MiB;
/** A cache names no more backing ids in one `search` query, so that it fits a message. */
export const MAX_SEARCHED_IDS = 8192;
/** The controller begins no further listing for a `subtree` query once it has this many names from below. */
export const MAX_NAMES_BELOW = 256;

const queryBodyLayout = union({
  stat: { id: u53 },
  /**
   * Answered with the whole listing if the folder is small, or else with that one entry. If `contentBytes` is not 0,
   * the answer also holds what the name leads to: the bytes of a small file, or the listing of a small folder.
   */
  lookup: { id: u53, name: fileName, contentBytes: u32 },
  /** The entries whose names sort after `after`, with the bytes of small files up to a total of `contentBytes`. */
  list: { id: u53, after: string, contentBytes: u32 },
  read: { id: u53, offset: u53, length: u32 },
  /** A read with guesses, for a controller with the `deltas` capability. The answer's `data` is a `Delta`. */
  delta: { id: u53, offset: u53, guesses: guessesLayout, mayDescribe: flag },
  /** For a controller with the `holes` capability. The answer's `data` is a `HoleMap`. */
  holes: { id: u53, offset: u53 },
  /**
   * For a controller with the `copies` capability: copies bytes into the file `id`, which must have that data version.
   * The answer's `data` is the number of bytes copied.
   */
  copy: { id: u53, dataVersion: u53, offset: u53, sourceId: u53, sourceOffset: u53, length: u32 },
  /**
   * For a controller with the `search` capability: finds objects anywhere in the export, by examining at most
   * `maxEntries` names. The answer's `data` has the `foundLayout`, and its `record` is the root's.
   */
  search: { backingIds: list(u16, text), maxEntries: u32 },
  /**
   * For a controller with the `subtrees` capability: the first page of a listing. The answer's `data` has the
   * `listingsLayout`, with whole listings of folders below that hold about `namesBelow` names together. All of them share
   * `contentBytes`.
   */
  subtree: { id: u53, contentBytes: u32, namesBelow: u16 },
  /** For a group's leader: a read whose bytes come from another member. The answer's `data` has the `checksumLayout`. */
  checksum: { id: u53, offset: u53, length: u32 },
});
export type Query = ValueOf<typeof queryBodyLayout>;

/** `mayDeflate` says that the link is slow enough for compression to pay. */
export const queryLayout = struct({ query: queryBodyLayout, mayDeflate: flag });

export type QueryOf<K extends Query['kind']> = Extract<Query, { kind: K }>;

/** How many bytes a read would give, and their CRC-32. */
export const checksumLayout = struct({ length: u32, crc: u32 });

/** The records of the objects that a search found. */
export const foundLayout = list(u16, recordLayout);

export const answerLayout = struct({
  /** The end of the journal when the answer was built. A page with a higher `head` is newer than the answer. */
  head: u53,
  /** The sequence number of the last of the cache's operations that the answer reflects. */
  applied: u53,
  record: recordLayout,
  /** The folder has entries beyond those in the record, or a search found more objects than fit the answer. */
  more: flag,
  data: blob,
  /** If a lookup found a small folder: that folder's record, with all its entries. */
  below: optional(recordLayout),
});
export type Answer = ValueOf<typeof answerLayout>;

/** The listings below a `subtree` query's folder. Each follows the one that names its folder, and has its own `head`. */
export const listingsLayout = list(u16, answerLayout);

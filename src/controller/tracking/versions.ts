/** Decides when an object's version and data version advance, and what its foreign versions are for each cache. */
import { isDeepStrictEqual } from 'node:util';
import { type Attributes, isFile } from '../../base/attributes.js';
import type { Range } from '../../base/bytes.js';
import type { History, Metadata } from '../../journal/records.js';
import type { KnownObject, VersionCounter } from '../state/catalog.js';

/** The cache number of any writer that is not a cache: a program on the server, or a stock 9P client. */
export const NO_CACHE = 0;

const MAX_RANGES = 8;

/** What the caller knows about a change before the object is examined. */
export interface Cause {
  /** The author of the change. */
  cache: number;
  /**
   * What is known about a file's bytes. A new size always counts as a change of content. Otherwise:
   * - `unsure`: any difference in the attributes counts as one.
   * - `same`: no write was reported, so only a new mtime counts as one.
   * - `untouched`: the author did not write, so nothing else counts as one.
   * - `changed`, or the range that was written: the content has changed, whatever the attributes show.
   */
  content: 'unsure' | 'same' | 'untouched' | 'changed' | Range;
}

export const UNEXPLAINED: Cause = { cache: NO_CACHE, content: 'unsure' };

/** The last version that was made by anyone other than this cache. */
export function lastForeignVersion(cache: number, counter: VersionCounter): number {
  return counter.author === cache ? counter.base : counter.version;
}

function advance(counter: VersionCounter, cache: number): VersionCounter {
  return {
    version: counter.version + 1,
    author: cache,
    base: counter.author === cache ? counter.base : counter.version,
  };
}

/** Adds a range to the history. Beyond `MAX_RANGES`, the two oldest are replaced by one that spans both. */
function extend({ since, ranges }: History, version: number, range: Range): History {
  const all = [...ranges, { version, ...range }];
  const [oldest, next] = all;
  if (all.length > MAX_RANGES && oldest && next) {
    all.splice(0, 2, {
      version: next.version,
      start: Math.min(oldest.start, next.start),
      end: Math.max(oldest.end, next.end),
    });
  }
  return { since, ranges: all };
}

/** Ignores the atime and the block count, which reads and the kernel's writeback alter without changing the object. */
export function looksTheSame(before: Attributes, after: Attributes): boolean {
  return (
    before.ctime === after.ctime &&
    before.mtime === after.mtime &&
    before.size === after.size &&
    before.mode === after.mode &&
    before.nlink === after.nlink &&
    before.uid === after.uid &&
    before.gid === after.gid
  );
}

function contentChanged(before: Attributes, after: Attributes, { content }: Cause): boolean {
  if (!isFile(after.mode)) return false;
  if (before.size !== after.size) return true;
  if (content === 'untouched') return false;
  if (content === 'same') return before.mtime !== after.mtime;
  return content !== 'unsure' || !looksTheSame(before, after);
}

export function firstVersion(id: number, backingId: string, metadata: Metadata, cache: number): KnownObject {
  const counter = { version: 1, author: cache, base: 0 };
  return {
    id,
    backingId,
    metadata,
    changeCounter: counter,
    dataCounter: counter,
    history: { since: 1, ranges: [] },
    coverage: 'none',
    areAclsRead: true,
  };
}

/** The object with the new metadata and its counters advanced, or undefined if nothing has changed. */
export function nextVersion(object: KnownObject, metadata: Metadata, cause: Cause): KnownObject | undefined {
  const before = object.metadata.attributes;
  if (!contentChanged(before, metadata.attributes, cause)) {
    const same =
      looksTheSame(before, metadata.attributes) &&
      object.metadata.volume === metadata.volume &&
      isDeepStrictEqual(object.metadata.xattrs, metadata.xattrs);
    return same ? undefined : { ...object, metadata, changeCounter: advance(object.changeCounter, cause.cache) };
  }
  // If the content has changed although the cache did not write it, another writer did.
  const cache = cause.content === 'untouched' ? NO_CACHE : cause.cache;
  const dataCounter = advance(object.dataCounter, cache);
  const history =
    typeof cause.content === 'object'
      ? extend(object.history, dataCounter.version, cause.content)
      : { since: dataCounter.version, ranges: [] };
  return { ...object, metadata, changeCounter: advance(object.changeCounter, cache), dataCounter, history };
}

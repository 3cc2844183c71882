/**
 * The basis of a file: bytes of an earlier version, kept so that a delta read need fetch only what differs. A basis is
 * only a guess. It is never served, and its bytes enter the file only once the controller has confirmed their hash.
 *
 * A basis is stored as the extents of the negated inode number, so it is pruned and checked like other bytes. It is
 * evicted before them, since it cannot be read offline.
 */
import { LRUCache } from 'lru-cache';
import { isFile } from '../base/attributes.js';
import type { Range } from '../base/bytes.js';
import { entryRef } from '../base/names.js';
import type { Entry } from '../journal/operations.js';
import { type Entries, MISSING } from './entries.js';
import { BLOCK_BYTES, type Extents, WHOLE_FILE } from './extents.js';
import type { Header } from './header.js';
import { type CachedNode, modeOf, type Nodes, sizeOf } from './nodes.js';

/** The owner of the extents that hold a file's basis. */
export const basisOf = (ino: number): number => -ino;

/** The file that an extent's owner is, or is the basis of. */
export const fileOf = (owner: number): number => Math.abs(owner);

/** A smaller file takes one request either way. */
const isWorthKeeping = (node: CachedNode): boolean => isFile(modeOf(node)) && sizeOf(node) >= BLOCK_BYTES;

export class Bases {
  readonly #header: Header;
  readonly #nodes: Nodes;
  readonly #entries: Entries;
  readonly #extents: Extents;
  /** For an entry: the last files that it led to, newest first. Programs save by putting a new file in its place. */
  readonly #formerFiles = new LRUCache<string, number[]>({ max: 1024 });

  constructor(header: Header, nodes: Nodes, entries: Entries, extents: Extents) {
    this.#header = header;
    this.#nodes = nodes;
    this.#entries = entries;
    this.#extents = extents;
  }

  /** Takes outdated bytes out of a file, and into its basis. `node` is the file as it was when they were current. */
  retire(node: CachedNode, range: Range): void {
    if (this.#header.hasDeltas && isWorthKeeping(node)) this.#extents.move(node.ino, range, basisOf(node.ino));
    this.#extents.cut(node.ino, range);
  }

  noteReplaced({ folder, name }: Entry, former: CachedNode): void {
    if (!isWorthKeeping(former)) return;
    const ref = entryRef(folder, name);
    this.#formerFiles.set(ref, [former.ino, ...(this.#formerFiles.get(ref) ?? []).slice(0, 2)]);
  }

  /** For a file that is being removed: its bytes become the basis of the file that has its name now, if that lacks any. */
  bequeath(node: CachedNode): void {
    if (!this.#header.hasDeltas || !isWorthKeeping(node)) return;
    const heir = this.#nodes.find(this.#entries.get(node.lastEntry) ?? MISSING);
    if (!heir || heir.ino === node.ino || !isFile(modeOf(heir))) return;
    // An empty file may be one that a program has only just created.
    if (sizeOf(heir) > 0 && this.#extents.gaps(heir.ino, { start: 0, end: sizeOf(heir) }).length === 0) return;
    for (const owner of [basisOf(node.ino), node.ino]) this.#extents.move(owner, WHOLE_FILE, basisOf(heir.ino));
  }

  /** The owner of the extents that are the best guess for a file: its basis, or a file that had its name before. */
  sourceFor(ino: number): number | undefined {
    const hasExtents = (owner: number): boolean => this.#extents.endOf(owner) > 0;
    if (hasExtents(basisOf(ino))) return basisOf(ino);
    if (this.#formerFiles.size === 0) return undefined;
    const { folder, name } = this.#nodes.get(ino).lastEntry;
    const formerFiles = this.#formerFiles.get(entryRef(folder, name))?.filter((former) => former !== ino) ?? [];
    return formerFiles.flatMap((former) => [basisOf(former), former]).find(hasExtents);
  }

  /** The bytes of a source, or undefined unless it has all of them undamaged. */
  read(source: number, range: Range): Buffer | undefined {
    const extents = this.#extents;
    const held = range.start < 0 ? [] : extents.overlapping(source, range);
    const isWhole = extents.gaps(source, range, held).length === 0 && held.every((extent) => extents.isIntact(extent));
    return isWhole ? extents.read(source, range, held) : undefined;
  }

  drop(ino: number, range = WHOLE_FILE): void {
    this.#extents.cut(basisOf(ino), range);
  }
}

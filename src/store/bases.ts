/**
 * The basis of a file: bytes of an earlier version, kept so that only what differs need cross the link. A basis is
 * only a guess. It is never served, and its bytes enter the file only once the controller has confirmed their hash.
 *
 * A basis is stored as extents of an owner of its own (owners.ts), so it is pruned and checked like other bytes. It is
 * evicted before them, since it cannot be read offline.
 */
import { LRUCache } from 'lru-cache';
import { isFile } from '../base/attributes.js';
import type { Range } from '../base/bytes.js';
import { entryRef } from '../base/names.js';
import type { Entry } from '../journal/operations.js';
import { type Entries, MISSING } from './entries.js';
import { BLOCK_BYTES, type Extents, NEVER_SHIPPED, WHOLE_FILE } from './extents.js';
import type { Header } from './header.js';
import { type CachedNode, modeOf, type Nodes, sizeOf } from './nodes.js';
import { basisOf, fileOf, snapshotOf } from './owners.js';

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

  /**
   * Takes outdated bytes out of a file, and into its basis. `node` is the file as it was when they were current.
   * A small file is worth keeping too if it `mayBeSame`, as all are after the export has been restored.
   */
  retire(node: CachedNode, range: Range, mayBeSame = false): void {
    if (this.#header.can('deltas') && (mayBeSame || isWorthKeeping(node)))
      this.#extents.move(node.ino, range, basisOf(node.ino));
    this.#extents.cut(node.ino, range);
  }

  /**
   * For a file that is emptied or removed here: makes the bytes that the server has too its basis, for delta writes.
   * If those, without the holes, are under half of the file, the basis stays as it is.
   */
  retireForRewrite(node: CachedNode): void {
    const extents = this.#extents;
    if (!this.#header.can('deltas') || !isWorthKeeping(node)) return;
    const held = extents
      .overlapping(node.ino, WHOLE_FILE)
      .filter((extent) => extent.operation !== NEVER_SHIPPED && !extents.isUnsent(extent));
    const dataBytes = held.reduce((sum, { start, end, block }) => sum + (block === null ? 0 : end - start), 0);
    if (dataBytes < sizeOf(node) / 2) return;
    this.drop(node.ino);
    extents.move(node.ino, WHOLE_FILE, basisOf(node.ino), held);
    this.#nodes.update(node.ino, { isBasisOriginal: true });
  }

  noteReplaced({ folder, name }: Entry, former: CachedNode): void {
    if (!isWorthKeeping(former)) return;
    const ref = entryRef(folder, name);
    this.#formerFiles.set(ref, [former.ino, ...(this.#formerFiles.get(ref) ?? []).slice(0, 2)]);
  }

  /** For a file that is being removed: its bytes become the basis of the file that has its name now, if that lacks any. */
  bequeath(node: CachedNode): void {
    if (!this.#header.can('deltas') || !isWorthKeeping(node)) return;
    const heir = this.#nodes.find(this.#entries.get(node.lastEntry) ?? MISSING);
    if (!heir || heir.ino === node.ino || !isFile(modeOf(heir)) || heir.isBasisOriginal) return;
    // An empty file may be one that a program has only just created.
    if (sizeOf(heir) > 0 && this.#extents.gaps(heir.ino, { start: 0, end: sizeOf(heir) }).length === 0) return;
    for (const owner of [basisOf(node.ino), node.ino]) this.#extents.move(owner, WHOLE_FILE, basisOf(heir.ino));
  }

  /** The owner of the extents that are the best guess for a file: its snapshot or basis, or a file that had its name. */
  sourceFor(ino: number): number | undefined {
    const hasExtents = (owner: number): boolean => this.#extents.endOf(owner) > 0;
    const own = [...(this.#nodes.get(ino).pinned ? [snapshotOf(ino)] : []), basisOf(ino)];
    const former = this.formerFilesOf(ino).flatMap((each) => [snapshotOf(each), basisOf(each), each]);
    return [...own, ...former].find(hasExtents);
  }

  /** The files that had the file's name before it, newest first. Some may no longer be cached. */
  formerFilesOf(ino: number): number[] {
    if (this.#formerFiles.size === 0) return [];
    const { folder, name } = this.#nodes.get(ino).lastEntry;
    return this.#formerFiles.get(entryRef(folder, name))?.filter((former) => former !== ino) ?? [];
  }

  /** The bytes of a source, or undefined unless it has all of them undamaged. */
  read(source: number, range: Range): Buffer | undefined {
    if (range.start < 0) return undefined;
    // Where a file has both, its basis is newer than its snapshot.
    const ino = fileOf(source);
    const newer = source === snapshotOf(ino) ? this.#extents.readWhole(basisOf(ino), range) : undefined;
    return newer ?? this.#extents.readWhole(source, range);
  }

  drop(ino: number, range = WHOLE_FILE): void {
    this.#extents.cut(basisOf(ino), range);
  }
}

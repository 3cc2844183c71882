/**
 * Rewrites the oplog so that work which the server refused gets there under another name, or as a new object.
 *
 * - The cache and the oplog change together, so the mount shows what replaying the oplog will produce.
 * - The local version keeps its inode number, so programs that have it open carry on with it.
 * - All of the local version's cached bytes are kept. Parts that were never cached come from a file on the server, or
 *   are zeros.
 * - An object that is made anew is open to nobody who could not get at it before (exposure.ts).
 *
 * Call every method within a transaction.
 */
import { isFile, isFolder, XATTR_PREFIX } from '../../../base/attributes.js';
import { alignedPieces, type Range } from '../../../base/bytes.js';
import type { Name } from '../../../base/names.js';
import { parseIdentity } from '../../../journal/identity.js';
import { type Operation, type Entry, entriesOf, nodesOf, sameEntry } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, modeOf, ROOT_INO, sizeOf, NOT_ON_SERVER, UNKNOWN_VERSION } from '../../../store/nodes.js';
import { type OplogRow, subjectOf } from '../../../store/oplog.js';
import { takeOut, WRITE_WINDOW_BYTES } from '../write/coalescing.js';
import { conflictName, isPartialName, PARTIAL_MARK } from './conflict-name.js';
import { OWNER_ONLY } from './exposure.js';
import { type Limit, type Remake, remakeOf } from './remake.js';
import type { Context } from '../../cache/context.js';
import type { Merger } from '../../cache/merger.js';

/** Where a file is made anew, and from what. */
export interface Recreation {
  /** The name that the file has had here. */
  place: Entry;
  /** The name that it gets. */
  entry: Entry;
  /** The file on the server that supplies the parts which are not cached, or 0. */
  sourceId: number;
  limit?: Limit;
}

function withEntries(operation: Operation, move: (entry: Entry) => Entry): Operation {
  const [first, second] = entriesOf(operation).map(move);
  if (operation.kind === 'rename' && second)
    return { ...operation, ...first, toFolder: second.folder, toName: second.name };
  return { ...operation, ...first };
}

function joinRuns(ranges: Range[]): Range[] {
  const runs: Range[] = [];
  for (const { start, end } of ranges) {
    const last = runs.at(-1);
    if (last?.end === start) last.end = end;
    else runs.push({ start, end });
  }
  return runs;
}

export class OplogRewriter {
  readonly #context: Context;
  readonly #merger: Merger;
  readonly #host: string;

  constructor(context: Context, merger: Merger, host: string) {
    this.#context = context;
    this.#merger = merger;
    this.#host = host;
  }

  /**
   * Makes every operation that uses the taken name use a conflict name instead. Returns the conflict name. `rows` saves
   * a search of the oplog, for a caller that knows those operations.
   */
  divert(
    refused: OplogRow,
    taken: Entry,
    rows: Iterable<OplogRow> = this.#context.store.oplog.all(refused.id - 1),
  ): Name {
    const { store } = this.#context;
    const { oplog } = store;
    const copy = this.freeConflictEntry(taken);
    const diverted = new Set<number>();
    for (const { id } of rows) {
      const row = oplog.get(id);
      if (!oplog.index.namesEntry(taken)) break;
      if (!row || row.operation.kind === 'recheckEntry') continue;
      if (!entriesOf(row.operation).some((entry) => sameEntry(entry, taken))) continue;
      diverted.add(subjectOf(row.operation));
      const moved = withEntries(row.operation, (entry) => (sameEntry(entry, taken) ? copy : entry));
      oplog.rewrite(row, id === refused.id && moved.kind === 'rename' ? { ...moved, replaced: undefined } : moved);
    }
    const ino = store.entries.get(taken) ?? MISSING;
    // After recovery, the node that has the name now may have it on the server already.
    const stays = ino !== MISSING && !diverted.has(ino);
    this.#setEntry(copy, stays ? MISSING : ino);
    if (!stays) this.#setEntry(taken, MISSING);
    return copy.name;
  }

  /**
   * Makes a file anew, under its name if that is free and the file is whole. Parts that are not cached are copied from
   * the server's version if that exists. Returns the file's former entry, its new name, and whether it is whole.
   */
  recreateFile(ino: number, sourceExists: boolean): { lastEntry: Entry; name: Name; isWhole: boolean } {
    const { store } = this.#context;
    const node = store.nodes.get(ino);
    const earlier = store.oplog.ofNode(ino);
    const isLinkedHere = (name: Entry): boolean =>
      earlier.some(({ operation }) => operation.kind === 'link' && sameEntry(operation, name));
    const place = store.entries.entriesOf(ino).find((name) => !isLinkedHere(name)) ?? store.entryOf(ino);
    const lastEntry = this.reachable(place);
    const isWhole = store.isWhole(node) || store.oplog.index.awaitsCopy(ino);
    const isFree = [ino, MISSING].includes(store.lookup(lastEntry) ?? MISSING);
    const entry = isFree && isWhole ? lastEntry : this.freeConflictEntry(lastEntry, !isWhole);
    for (const left of this.recreateAt(ino, { place, entry, sourceId: sourceExists ? node.id : 0 }))
      if (!store.oplog.index.namesEntry(left) && store.nodes.find(left.folder)?.backingId)
        store.oplog.append({ kind: 'recheckEntry', ...left });
    // The server's version may still have the name, which must show again if the local one is removed in time.
    store.header.update({ skippedThrough: store.oplog.lastId });
    return { lastEntry, name: entry.name, isWhole };
  }

  /**
   * Replaces the operations of a file or symlink with those that create the local version as a new object. Returns the
   * entries that the node or its operations had, which the caller must bring up to date.
   */
  recreateAt(ino: number, { place, entry, sourceId: given, limit }: Recreation): Entry[] {
    const { store, kernel } = this.#context;
    const { oplog, extents } = store;
    const node = store.nodes.get(ino);
    const earlier = oplog.ofNode(ino);
    // After a second conflict, the parts that were never cached are still those of the first source.
    const [copy] = earlier.flatMap(({ operation }) => (operation.kind === 'copy' ? operation : []));
    const sourceId = copy?.sourceId ?? given;
    const left = [...store.entries.entriesOf(ino), ...earlier.flatMap(({ operation }) => entriesOf(operation))];
    const replaced = this.#withdrawAll(earlier, place);
    this.#cancelReplacements(ino);
    const links = this.#sortOutNames(ino, earlier, place, entry);
    const { what, opening, closing, mode, gid } = this.#remake(
      node,
      entry,
      entry.folder === place.folder ? limit : { mode: OWNER_ONLY },
    );
    if (node.id !== 0) store.eviction.noteDropped(node.id);
    this.#merger.revive(ino, 1);
    store.nodes.updateAttributes(ino, { nlink: 1 + links.length, mode, gid }, { ...NOT_ON_SERVER, liveness: 'alive' });
    this.#setEntry(entry, ino);
    kernel.nodeChanged(ino);

    // A file that is to be replaced stays until its replacement has arrived.
    const first = replaced && sameEntry(entry, place) ? this.freeConflictEntry(entry) : entry;
    oplog.append({ kind: 'create', node: ino, ...first, what, time: node.metadata.attributes.mtime });
    for (const operation of opening) oplog.append(operation);
    if (isFile(mode)) {
      const length = extents.gaps(ino, { start: 0, end: sizeOf(node) }).at(-1)?.end ?? 0;
      if (length > 0 && sourceId !== 0) oplog.append({ kind: 'copy', node: ino, sourceId, length });
      else this.#fillWithZeros(node);
      this.appendContent(node, sourceId === 0 ? 0 : length);
    }
    for (const operation of closing) oplog.append(operation);
    if (first !== entry)
      oplog.append({ kind: 'rename', node: ino, ...first, toFolder: entry.folder, toName: entry.name, replaced });
    else if (replaced) oplog.append({ kind: 'recheckNode', node: replaced });
    for (const link of links) oplog.append({ kind: 'link', node: ino, ...link });
    return left;
  }

  /** Renames a file that has turned out to be partial. Returns its new entry. */
  markPartial(ino: number, from: Entry): Entry {
    if (isPartialName(from.name)) return from;
    const to = this.freeConflictEntry(from, true);
    this.#context.store.oplog.append({ kind: 'rename', node: ino, ...from, toFolder: to.folder, toName: to.name });
    this.#setEntry(from, MISSING);
    this.#setEntry(to, ino);
    return to;
  }

  /** Withdraws a file's operations. Returns the node that its last rename would have replaced at `place`, if any. */
  #withdrawAll(rows: OplogRow[], place: Entry): number | undefined {
    const { store } = this.#context;
    const last = rows.findLast(({ operation }) => entriesOf(operation).some((entry) => sameEntry(entry, place)));
    const rename = last?.operation.kind === 'rename' && !sameEntry(last.operation, place) ? last.operation : undefined;
    // A version of our own that was on its way to the name is still removed, wherever it arrives.
    const isOwnVersion = store.oplog
      .ofNode(rename?.replaced ?? MISSING)
      .some(({ operation }) => operation.kind === 'rename');
    const plain = rename && !isOwnVersion ? { ...rename, replaced: undefined } : undefined;
    if (last && plain) store.oplog.rewrite(last, plain);
    takeOut(
      store,
      rows.map((row) => (row === last && plain ? { ...row, operation: plain } : row)),
    );
    return plain && rename?.replaced;
  }

  /** Renames over the node's other names meant the server's object. They must not come to mean the new one. */
  #cancelReplacements(ino: number): void {
    const { oplog } = this.#context.store;
    if (oplog.index.countOnNode(ino) === 0) return;
    for (const row of oplog.all())
      if (row.operation.kind === 'rename' && row.operation.replaced === ino)
        oplog.rewrite(row, { ...row.operation, replaced: undefined });
  }

  /** Hard links that the server knows stay with the server's version. Returns those made here, which go with ours. */
  #sortOutNames(ino: number, earlier: OplogRow[], place: Entry, entry: Entry): Entry[] {
    const { entries } = this.#context.store;
    const madeHere = earlier.flatMap(({ operation }) => entriesOf(operation).slice(-1));
    const others = entries.entriesOf(ino).filter((name) => !sameEntry(name, entry));
    const links = others.filter((name) => !sameEntry(name, place) && madeHere.some((made) => sameEntry(made, name)));
    for (const other of others.filter((name) => !links.includes(name))) this.#setEntry(other, MISSING);
    return links;
  }

  /** Also gives the node the ACLs that it will have. */
  #remake(node: CachedNode, { folder }: Entry, limit: Limit | undefined): Remake {
    const { nodes, header } = this.#context.store;
    const remake = remakeOf(node, nodes.get(folder).metadata, parseIdentity(header.fields.identity), limit);
    nodes.update(node.ino, { metadata: { ...nodes.get(node.ino).metadata, xattrs: remake.xattrs } });
    return remake;
  }

  /** Gives up a `copy` operation whose source is unavailable. The parts that it would have filled become zeros. */
  abandonCopy(row: OplogRow): void {
    const { store } = this.#context;
    if (row.operation.kind !== 'copy') return;
    this.#fillWithZeros(store.nodes.get(row.operation.node));
    store.oplog.park(row.id, null);
    // An interrupted copy may have left some bytes, so truncate the file. The operations that follow set its size.
    store.oplog.rewrite(row, { kind: 'change', node: row.operation.node, changes: { size: 0 } });
  }

  /** Recreates a folder that was removed on the server, at the front of the oplog. */
  recreateFolder(ino: number): { lastEntry: Entry; name: Name } {
    const { store, kernel, clock } = this.#context;
    const { oplog, entries } = store;
    const node = store.nodes.get(ino);
    const leaving = oplog.ofNode(ino).find(({ operation }) => entriesOf(operation).length > 0);
    const [departure] = leaving ? entriesOf(leaving.operation) : [];
    const place = departure ?? store.entryOf(ino);
    const lastEntry = departure ?? this.reachable(place);
    let entry = lastEntry;
    if (!departure && node.liveness !== 'unlinked') {
      const occupant = store.nodes.find(store.lookup(entry) ?? MISSING);
      const isTaken = occupant !== undefined && occupant.ino !== ino;
      // Work that went into a bare mount point would be hidden as soon as its filesystem was back.
      const isUnmounted =
        occupant !== undefined && this.#isMountPoint(node, entry) && !(isTaken && this.#isMountPoint(occupant, entry));
      // If another folder has the name, the two are merged when the controller reports that.
      const merges = isTaken && isFolder(modeOf(occupant)) && !isUnmounted;
      if (isUnmounted && !isTaken) this.#setEntry(entry, MISSING);
      if (isUnmounted || (isTaken && !merges)) entry = this.freeConflictEntry(entry);
      if (!merges) this.#setEntry(entry, ino);
    }
    const liveness = node.liveness === 'unlinked' ? 'unlinked' : 'alive';
    const { what, closing, mode, gid } = this.#remake(
      node,
      entry,
      entry.folder === place.folder ? undefined : { mode: OWNER_ONLY },
    );
    store.nodes.updateAttributes(
      ino,
      { nlink: liveness === 'alive' ? 2 : 0, mode, gid },
      { ...NOT_ON_SERVER, liveness, listed: true },
    );
    for (const { name, ino: child } of entries.list(ino)) {
      const inside = { folder: ino, name };
      if (oplog.index.namesEntry(inside)) continue;
      // A child with unsent work is recreated here if it is gone too. It may also have been moved out in time.
      if (oplog.index.countOnNode(child)) oplog.append({ kind: 'recheckEntry', ...inside });
      else this.#merger.setEntry(inside, MISSING);
    }
    kernel.nodeChanged(ino);
    for (const operation of closing.toReversed()) oplog.prepend(operation);
    const first = leaving ? this.#leaveFromFreeName(leaving, entry) : entry;
    oplog.prepend({ kind: 'create', node: ino, ...first, what, time: clock.stamp() });
    return { lastEntry, name: entry.name };
  }

  /**
   * Has the rename or removal of a recreated folder start from a free name, and returns that entry. Under its old name the
   * folder would merge with any that the server has made there since, and take that one along.
   */
  #leaveFromFreeName(row: OplogRow, old: Entry): Entry {
    const { oplog, nodes } = this.#context.store;
    const free = this.freeConflictEntry(old);
    oplog.rewrite(row, { ...row.operation, ...free });
    if (nodes.get(old.folder).id !== 0) oplog.append({ kind: 'recheckEntry', ...old });
    return free;
  }

  /** A folder that was created here already existed on the server, as object `id`. The node becomes that object's. */
  mergeFolder(ino: number, id: number): void {
    const { store } = this.#context;
    const duplicate = store.nodes.withId(id);
    if (duplicate && duplicate.ino !== ino) this.#mergeDuplicate(ino, duplicate.ino);
    store.nodes.update(ino, { id, listed: false, foreignVersion: UNKNOWN_VERSION });
    this.#merger.markStale(ino);
  }

  /**
   * Moves the operations and entries of a second node of the same folder to `ino`, and marks that node as lost. Both stand
   * for one object on the server, so an operation in flight still says what was shipped.
   */
  #mergeDuplicate(ino: number, duplicate: number): void {
    const { store } = this.#context;
    const { oplog, entries } = store;
    const swap = (node: number): number => (node === duplicate ? ino : node);
    for (const row of oplog.index.countOnNode(duplicate) ? oplog.all() : []) {
      if (!nodesOf(row.operation).includes(duplicate)) continue;
      const moved = withEntries(row.operation, ({ folder, name }) => ({ folder: swap(folder), name }));
      const acting = 'node' in moved ? { ...moved, node: swap(moved.node) } : moved;
      oplog.rewrite(
        row,
        acting.kind === 'rename' && acting.replaced ? { ...acting, replaced: swap(acting.replaced) } : acting,
      );
    }
    for (const { name, ino: child } of entries.list(duplicate)) {
      if (!entries.get({ folder: ino, name })) this.#setEntry({ folder: ino, name }, child);
    }
    entries.forgetAll(duplicate);
    for (const entry of entries.entriesOf(duplicate)) this.#setEntry(entry, ino);
    this.#merger.lose(store.nodes.update(duplicate, NOT_ON_SERVER));
  }

  #isMountPoint({ metadata }: CachedNode, { folder }: Entry): boolean {
    return metadata.volume !== this.#context.store.nodes.get(folder).metadata.volume;
  }

  #fillWithZeros(node: CachedNode): void {
    const { extents } = this.#context.store;
    for (const gap of extents.gaps(node.ino, { start: 0, end: sizeOf(node) })) extents.addZeros(node.ino, gap, null);
  }

  /**
   * Appends the operations that write the file's cached bytes and its attributes. Zeros need writing only below
   * `copiedBytes`, where they must overwrite the copy.
   */
  appendContent({ ino, metadata }: CachedNode, copiedBytes: number): void {
    const { oplog, extents } = this.#context.store;
    const { size, atime, mtime } = metadata.attributes;
    const held = extents
      .overlapping(ino, { start: 0, end: size })
      .filter(({ block, start }) => block !== null || start < copiedBytes);
    for (const piece of joinRuns(held).flatMap((run) => [...alignedPieces(run, WRITE_WINDOW_BYTES)])) {
      extents.assign(
        ino,
        piece,
        oplog.append({ kind: 'write', node: ino, offset: piece.start, length: piece.end - piece.start, time: mtime }),
      );
    }
    for (const { name, value } of metadata.xattrs)
      if (name.startsWith(XATTR_PREFIX)) oplog.append({ kind: 'setXattr', node: ino, name, value });
    // The writes set the mtime, and the size too unless the file ends in a hole.
    if (copiedBytes > 0 || (held.at(-1)?.end ?? 0) < size)
      oplog.append({ kind: 'change', node: ino, changes: { size, atime, mtime } });
  }

  /** The entry itself, or the same name in the root if the entry's folder was removed here or is no longer cached. */
  reachable(entry: Entry): Entry {
    const liveness = this.#context.store.nodes.find(entry.folder)?.liveness;
    return liveness === 'alive' || liveness === 'lost' ? entry : { folder: ROOT_INO, name: entry.name };
  }

  /** The name stays free with each of the suffixes too. */
  freeConflictEntry(
    { folder, name }: Entry,
    isPartial = isPartialName(name),
    suffixes: readonly string[] = [''],
  ): Entry {
    const { store, clock } = this.#context;
    const host = `${isPartial ? PARTIAL_MARK : ''}${this.#host}`;
    const reservedBytes = Math.max(...suffixes.map(({ length }) => length));
    const isFree = (entry: Entry): boolean => !store.entries.get(entry) && !store.oplog.index.namesEntry(entry);
    for (let attempt = 1; ; attempt++) {
      const copy = conflictName(name, host, clock.now(), attempt, reservedBytes);
      if (copy !== name && suffixes.every((suffix) => isFree({ folder, name: `${copy}${suffix}` as Name })))
        return { folder, name: copy };
    }
  }

  #setEntry(entry: Entry, ino: number): void {
    this.#merger.setEntry(entry, ino);
    this.#context.kernel.entryChanged(entry, false);
  }
}

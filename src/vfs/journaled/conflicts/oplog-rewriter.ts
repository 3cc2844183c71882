import { isFolder, type NewObject } from '../../../base/attributes.js';
import { alignedPieces, type Range } from '../../../base/bytes.js';
import type { Name } from '../../../base/names.js';
import { type Operation, type Entry, entriesOf, sameEntry } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, modeOf, ROOT_INO, sizeOf, NOT_ON_SERVER } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import { withdraw, WRITE_WINDOW_BYTES } from '../write/coalescing.js';
import { conflictName } from './conflict-name.js';
import type { Context } from '../../cache/context.js';
import { type Merger, UNKNOWN_VERSION } from '../../cache/merger.js';

function whatOf({ metadata: { attributes } }: CachedNode): NewObject {
  return { mode: attributes.mode, uid: attributes.uid, gid: attributes.gid };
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

/**
 * Rewrites the log so that work which the server could not take as it was gets there under another name or as a new
 * object. Inode numbers stay, so programs that have our version open go on with it. Call it within a transaction.
 */
export class OplogRewriter {
  readonly #context: Context;
  readonly #merger: Merger;
  readonly #host: string;

  constructor(context: Context, merger: Merger, host: string) {
    this.#context = context;
    this.#merger = merger;
    this.#host = host;
  }

  /** All that the log does with a name that is taken, it does with a conflict name instead. Returns that name. */
  divert(refused: OplogRow, taken: Entry): Name {
    const { store } = this.#context;
    const { oplog } = store;
    const copy = this.#freeCopyOf(taken);
    const { operation: first } = refused;
    if (first.kind === 'rename') oplog.rewrite(refused, { ...first, replaced: undefined });
    for (const row of oplog.all()) {
      if (!oplog.index.onEntry(taken)) break;
      const { operation } = row;
      if (operation.kind === 'recheckEntry' || !entriesOf(operation).some((entry) => sameEntry(entry, taken))) continue;
      oplog.rewrite(
        row,
        withEntries(operation, (entry) => (sameEntry(entry, taken) ? copy : entry)),
      );
    }
    const ino = store.entries.get(taken) ?? MISSING;
    this.#setEntry(copy, ino);
    this.#setEntry(taken, MISSING);
    return copy.name;
  }

  /**
   * Makes our version of a file a new object. What is not cached of it is taken from the server's version if there is
   * one. Returns where it was and where it goes, and whether any of it had to be filled in.
   */
  recreateFile(ino: number, sourceExists: boolean): { lastEntry: Entry; name: Name; isWhole: boolean } {
    const { store, kernel } = this.#context;
    const { oplog, extents, entries } = store;
    const node = store.nodes.get(ino);
    const earlier = oplog.ofNode(ino);
    const isLinkedHere = (name: Entry): boolean =>
      earlier.some(({ operation }) => operation.kind === 'link' && sameEntry(operation, name));
    const lastEntry = this.#habitable(entries.entriesOf(ino).find((name) => !isLinkedHere(name)) ?? store.entryOf(ino));
    // After a second conflict, the parts that were never cached are still those of the first source.
    const [copy] = earlier.flatMap(({ operation }) => (operation.kind === 'copy' ? operation : []));
    const sourceId = copy?.sourceId ?? (sourceExists ? node.id : 0);
    withdraw(store, earlier, true);
    const copiedBytes = extents.gaps(ino, { start: 0, end: sizeOf(node) }).at(-1)?.end ?? 0;
    const isWhole = copiedBytes === 0;

    const occupant = store.lookup(lastEntry) ?? MISSING;
    const mayKeepName = (occupant === ino || occupant === MISSING) && (isWhole || sourceId !== 0);
    const entry = mayKeepName ? lastEntry : this.#freeCopyOf(lastEntry);
    // Names that the server knows of stay with its version. Those that were made here go with ours.
    const madeHere = earlier.flatMap(({ operation }) => entriesOf(operation).slice(-1));
    const others = entries.entriesOf(ino).filter((name) => !sameEntry(name, entry));
    const links = others.filter(
      (name) => !sameEntry(name, lastEntry) && madeHere.some((made) => sameEntry(made, name)),
    );
    for (const other of others.filter((name) => !links.includes(name))) {
      this.#setEntry(other, MISSING);
      oplog.append({ kind: 'recheckEntry', ...other });
    }
    if (node.id !== 0) store.eviction.noteDropped(node.id);
    store.nodes.updateAttributes(ino, { nlink: 1 + links.length }, { ...NOT_ON_SERVER, liveness: 'alive' });
    this.#setEntry(entry, ino);
    kernel.nodeChanged(ino);
    oplog.append({ kind: 'create', node: ino, ...entry, what: whatOf(node), time: node.metadata.attributes.mtime });
    if (!isWhole && sourceId !== 0) oplog.append({ kind: 'copy', node: ino, sourceId, length: copiedBytes });
    else this.#fillWithZeros(node);
    this.#appendContent(node, sourceId === 0 ? 0 : copiedBytes);
    for (const link of links) oplog.append({ kind: 'link', node: ino, ...link });
    return { lastEntry, name: entry.name, isWhole };
  }

  /** For a copy whose source cannot be had. */
  abandonCopy(row: OplogRow): void {
    const { store } = this.#context;
    if (row.operation.kind !== 'copy') return;
    this.#fillWithZeros(store.nodes.get(row.operation.node));
    store.oplog.park(row.id, null);
    // A try that was cut short may have left some bytes. The operations that follow set the size.
    store.oplog.rewrite(row, { kind: 'change', node: row.operation.node, changes: { size: 0 } });
  }

  /** Makes a folder that someone removed again, ahead of the work that needs it. */
  recreateFolder(ino: number): { lastEntry: Entry; name: Name } {
    const { store, kernel, clock } = this.#context;
    const { oplog, entries } = store;
    const node = store.nodes.get(ino);
    // The log is about to move or remove it from where it was then.
    const [departure] = oplog.ofNode(ino).flatMap(({ operation }) => entriesOf(operation));
    const lastEntry = departure ?? this.#habitable(store.entryOf(ino));
    let entry = lastEntry;
    if (!departure && node.liveness !== 'unlinked') {
      const occupant = store.nodes.find(store.lookup(entry) ?? MISSING);
      const isTaken = occupant !== undefined && occupant.ino !== ino;
      // If a folder has the name, the two are merged when the server says so.
      if (isTaken && !isFolder(modeOf(occupant))) entry = this.#freeCopyOf(entry);
      if (!isTaken || !isFolder(modeOf(occupant))) this.#setEntry(entry, ino);
    }
    const liveness = node.liveness === 'unlinked' ? 'unlinked' : 'alive';
    store.nodes.updateAttributes(
      ino,
      { nlink: liveness === 'alive' ? 2 : 0 },
      { ...NOT_ON_SERVER, liveness, listed: true },
    );
    for (const { name, ino: child } of entries.list(ino)) {
      if (!oplog.index.onEntry({ folder: ino, name }) && !oplog.index.onNode(child))
        this.#merger.setEntry({ folder: ino, name }, MISSING);
    }
    kernel.nodeChanged(ino);
    oplog.prepend({ kind: 'create', node: ino, ...entry, what: whatOf(node), time: clock.stamp() });
    return { lastEntry, name: entry.name };
  }

  /** A folder that we made turned out to be there already. */
  mergeFolder(ino: number, id: number): void {
    const { store } = this.#context;
    const twin = store.nodes.withId(id);
    if (twin && twin.ino !== ino) this.#absorb(ino, twin.ino);
    store.nodes.update(ino, { id, listed: false, foreignVersion: UNKNOWN_VERSION });
    this.#merger.markStale(ino);
  }

  #absorb(ino: number, twin: number): void {
    const { store } = this.#context;
    const { oplog, entries } = store;
    const swap = (node: number): number => (node === twin ? ino : node);
    for (const row of oplog.index.onNode(twin) ? oplog.all() : []) {
      const moved = withEntries(row.operation, ({ folder, name }) => ({ folder: swap(folder), name }));
      const acting = 'node' in moved ? { ...moved, node: swap(moved.node) } : moved;
      oplog.rewrite(
        row,
        acting.kind === 'rename' && acting.replaced ? { ...acting, replaced: swap(acting.replaced) } : acting,
      );
    }
    for (const { name, ino: child } of entries.list(twin)) {
      if (!entries.get({ folder: ino, name })) this.#setEntry({ folder: ino, name }, child);
    }
    entries.forgetAll(twin);
    for (const entry of entries.entriesOf(twin)) this.#setEntry(entry, ino);
    this.#merger.lose(store.nodes.update(twin, NOT_ON_SERVER));
  }

  #fillWithZeros(node: CachedNode): void {
    const { extents } = this.#context.store;
    for (const gap of extents.gaps(node.ino, { start: 0, end: sizeOf(node) })) extents.addZeros(node.ino, gap, null);
  }

  #appendContent({ ino, metadata }: CachedNode, copiedBytes: number): void {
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
    for (const { name, value } of metadata.xattrs) oplog.append({ kind: 'setXattr', node: ino, name, value });
    oplog.append({ kind: 'change', node: ino, changes: { size, atime, mtime } });
  }

  /** The place itself, unless its folder was removed here or is no longer known. */
  #habitable(entry: Entry): Entry {
    const liveness = this.#context.store.nodes.find(entry.folder)?.liveness;
    return liveness === 'alive' || liveness === 'lost' ? entry : { folder: ROOT_INO, name: entry.name };
  }

  #freeCopyOf({ folder, name }: Entry): Entry {
    const { store, clock } = this.#context;
    for (let attempt = 1; ; attempt++) {
      const copy = { folder, name: conflictName(name, this.#host, clock.now(), attempt) };
      if (copy.name !== name && !store.entries.get(copy) && !store.oplog.index.onEntry(copy)) return copy;
    }
  }

  #setEntry(entry: Entry, ino: number): void {
    this.#merger.setEntry(entry, ino);
    this.#context.kernel.entryChanged(entry, false);
  }
}

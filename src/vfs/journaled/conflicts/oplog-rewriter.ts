import { isFolder, type NewObject } from '../../../base/attributes.js';
import { alignedPieces, type Range } from '../../../base/bytes.js';
import type { Name } from '../../../base/names.js';
import { type Operation, type Place, placesOf, samePlace } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, modeOf, ROOT_INO, sizeOf, UNTOLD } from '../../../store/nodes.js';
import type { Logged } from '../../../store/oplog.js';
import { withdraw, WRITE_WINDOW_BYTES } from '../write/coalescing.js';
import { conflictName } from './conflict-name.js';
import type { Context } from '../../cache/context.js';
import { type Merger, UNKNOWN_VERSION } from '../../cache/merger.js';

function whatOf({ metadata: { attributes } }: CachedNode): NewObject {
  return { mode: attributes.mode, uid: attributes.uid, gid: attributes.gid };
}

function withPlaces(operation: Operation, move: (place: Place) => Place): Operation {
  const [first, second] = placesOf(operation).map(move);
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
export class Rescue {
  readonly #context: Context;
  readonly #merger: Merger;
  readonly #host: string;

  constructor(context: Context, merger: Merger, host: string) {
    this.#context = context;
    this.#merger = merger;
    this.#host = host;
  }

  /** All that the log does with a name that is taken, it does with a conflict name instead. Returns that name. */
  divert(refused: Logged, taken: Place): Name {
    const { store } = this.#context;
    const { log } = store;
    const copy = this.#freeCopyOf(taken);
    const { operation: first } = refused;
    if (first.kind === 'rename') log.rewrite(refused, { ...first, replaced: undefined });
    for (const logged of log.all()) {
      if (!log.claims.onEntry(taken)) break;
      const { operation } = logged;
      if (operation.kind === 'recheckEntry' || !placesOf(operation).some((place) => samePlace(place, taken))) continue;
      log.rewrite(
        logged,
        withPlaces(operation, (place) => (samePlace(place, taken) ? copy : place)),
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
  recreateFile(ino: number, sourceExists: boolean): { home: Place; name: Name; isWhole: boolean } {
    const { store, kernel } = this.#context;
    const { log, extents, entries } = store;
    const node = store.nodes.get(ino);
    const earlier = log.ofNode(ino);
    const isLinkedHere = (name: Place): boolean =>
      earlier.some(({ operation }) => operation.kind === 'link' && samePlace(operation, name));
    const home = this.#habitable(entries.placesOf(ino).find((name) => !isLinkedHere(name)) ?? store.placeOf(ino));
    // After a second conflict, the parts that were never cached are still those of the first source.
    const [copy] = earlier.flatMap(({ operation }) => (operation.kind === 'copy' ? operation : []));
    const sourceId = copy?.sourceId ?? (sourceExists ? node.id : 0);
    withdraw(store, earlier, true);
    const copiedBytes = extents.gaps(ino, { start: 0, end: sizeOf(node) }).at(-1)?.end ?? 0;
    const isWhole = copiedBytes === 0;

    const occupant = store.lookup(home) ?? MISSING;
    const mayKeepName = (occupant === ino || occupant === MISSING) && (isWhole || sourceId !== 0);
    const place = mayKeepName ? home : this.#freeCopyOf(home);
    // Names that the server knows of stay with its version. Those that were made here go with ours.
    const madeHere = earlier.flatMap(({ operation }) => placesOf(operation).slice(-1));
    const others = entries.placesOf(ino).filter((name) => !samePlace(name, place));
    const links = others.filter((name) => !samePlace(name, home) && madeHere.some((made) => samePlace(made, name)));
    for (const other of others.filter((name) => !links.includes(name))) {
      this.#setEntry(other, MISSING);
      log.append({ kind: 'recheckEntry', ...other });
    }
    if (node.id !== 0) store.eviction.noteDropped(node.id);
    store.nodes.updateAttributes(ino, { nlink: 1 + links.length }, { ...UNTOLD, fate: 'alive' });
    this.#setEntry(place, ino);
    kernel.nodeChanged(ino);
    log.append({ kind: 'create', node: ino, ...place, what: whatOf(node), time: node.metadata.attributes.mtime });
    if (!isWhole && sourceId !== 0) log.append({ kind: 'copy', node: ino, sourceId, length: copiedBytes });
    else this.#fillWithZeros(node);
    this.#logContent(node, sourceId === 0 ? 0 : copiedBytes);
    for (const link of links) log.append({ kind: 'link', node: ino, ...link });
    return { home, name: place.name, isWhole };
  }

  /** For a copy whose source cannot be had. */
  abandonCopy(logged: Logged): void {
    const { store } = this.#context;
    if (logged.operation.kind !== 'copy') return;
    this.#fillWithZeros(store.nodes.get(logged.operation.node));
    store.log.park(logged.id, null);
    // A try that was cut short may have left some bytes. The operations that follow set the size.
    store.log.rewrite(logged, { kind: 'change', node: logged.operation.node, changes: { size: 0 } });
  }

  /** Makes a folder that someone removed again, ahead of the work that needs it. */
  recreateFolder(ino: number): { home: Place; name: Name } {
    const { store, kernel, clock } = this.#context;
    const { log, entries } = store;
    const node = store.nodes.get(ino);
    // The log is about to move or remove it from where it was then.
    const [departure] = log.ofNode(ino).flatMap(({ operation }) => placesOf(operation));
    const home = departure ?? this.#habitable(store.placeOf(ino));
    let place = home;
    if (!departure && node.fate !== 'unlinked') {
      const occupant = store.nodes.find(store.lookup(place) ?? MISSING);
      const isTaken = occupant !== undefined && occupant.ino !== ino;
      // If a folder has the name, the two are merged when the server says so.
      if (isTaken && !isFolder(modeOf(occupant))) place = this.#freeCopyOf(place);
      if (!isTaken || !isFolder(modeOf(occupant))) this.#setEntry(place, ino);
    }
    const fate = node.fate === 'unlinked' ? 'unlinked' : 'alive';
    store.nodes.updateAttributes(ino, { nlink: fate === 'alive' ? 2 : 0 }, { ...UNTOLD, fate, listed: true });
    for (const { name, ino: child } of entries.list(ino)) {
      if (!log.claims.onEntry({ folder: ino, name }) && !log.claims.onNode(child))
        this.#merger.setEntry({ folder: ino, name }, MISSING);
    }
    kernel.nodeChanged(ino);
    log.prepend({ kind: 'create', node: ino, ...place, what: whatOf(node), time: clock.stamp() });
    return { home, name: place.name };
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
    const { log, entries } = store;
    const swap = (node: number): number => (node === twin ? ino : node);
    for (const logged of log.claims.onNode(twin) ? log.all() : []) {
      const moved = withPlaces(logged.operation, ({ folder, name }) => ({ folder: swap(folder), name }));
      const acting = 'node' in moved ? { ...moved, node: swap(moved.node) } : moved;
      log.rewrite(
        logged,
        acting.kind === 'rename' && acting.replaced ? { ...acting, replaced: swap(acting.replaced) } : acting,
      );
    }
    for (const { name, ino: child } of entries.list(twin)) {
      if (!entries.get({ folder: ino, name })) this.#setEntry({ folder: ino, name }, child);
    }
    entries.forgetAll(twin);
    for (const place of entries.placesOf(twin)) this.#setEntry(place, ino);
    this.#merger.lose(store.nodes.update(twin, UNTOLD));
  }

  #fillWithZeros(node: CachedNode): void {
    const { extents } = this.#context.store;
    for (const gap of extents.gaps(node.ino, { start: 0, end: sizeOf(node) })) extents.addZeros(node.ino, gap, null);
  }

  #logContent({ ino, metadata }: CachedNode, copiedBytes: number): void {
    const { log, extents } = this.#context.store;
    const { size, atime, mtime } = metadata.attributes;
    const held = extents
      .overlapping(ino, { start: 0, end: size })
      .filter(({ block, start }) => block !== null || start < copiedBytes);
    for (const piece of joinRuns(held).flatMap((run) => [...alignedPieces(run, WRITE_WINDOW_BYTES)])) {
      extents.assign(
        ino,
        piece,
        log.append({ kind: 'write', node: ino, offset: piece.start, length: piece.end - piece.start, time: mtime }),
      );
    }
    for (const { name, value } of metadata.xattrs) log.append({ kind: 'setXattr', node: ino, name, value });
    log.append({ kind: 'change', node: ino, changes: { size, atime, mtime } });
  }

  /** The place itself, unless its folder was removed here or is no longer known. */
  #habitable(place: Place): Place {
    const fate = this.#context.store.nodes.find(place.folder)?.fate;
    return fate === 'alive' || fate === 'lost' ? place : { folder: ROOT_INO, name: place.name };
  }

  #freeCopyOf({ folder, name }: Place): Place {
    const { store, clock } = this.#context;
    for (let attempt = 1; ; attempt++) {
      const copy = { folder, name: conflictName(name, this.#host, clock.now(), attempt) };
      if (copy.name !== name && !store.entries.get(copy) && !store.log.claims.onEntry(copy)) return copy;
    }
  }

  #setEntry(place: Place, ino: number): void {
    this.#merger.setEntry(place, ino);
    this.#context.kernel.entryChanged(place, false);
  }
}

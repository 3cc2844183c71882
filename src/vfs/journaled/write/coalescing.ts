/** Keeps out of the log what later work has made pointless. Only operations that were never shipped are touched. */
import type { AttributeChanges } from '../../../base/attributes.js';
import { KiB, type Range } from '../../../base/bytes.js';
import { type Place, placesOf, samePlace } from '../../../journal/operations.js';
import type { Extent } from '../../../store/extents.js';
import type { Logged } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';

/** A write operation lies within one window of this size, which bounds it and makes its neighbours easy to find. */
export const WRITE_WINDOW_BYTES = 256 * KiB;

const windowOf = (offset: number): number => Math.floor(offset / WRITE_WINDOW_BYTES);

function unshippedWriters({ log }: Store, ino: number, extents: Extent[]): Logged[] {
  const found = [...new Set(extents.map(({ operation }) => operation))].map((id) =>
    id === null ? undefined : log.get(id),
  );
  return found.filter(
    (logged): logged is Logged =>
      logged?.sequence === null && logged.operation.kind === 'write' && logged.operation.node === ino,
  );
}

/** Returns the operation that will ship the range: one that is waiting and touches it, or else a new one. */
export function logWrite(store: Store, ino: number, { start, end }: Range, time: bigint): number {
  const { log, extents } = store;
  const last = log.lastOfNode(ino);
  if (last?.sequence === null && last.operation.kind === 'write') {
    const absorb = (logged: Logged): boolean => {
      const { operation } = logged;
      if (operation.kind !== 'write' || logged.id <= log.claims.barrierOf(ino)) return false;
      const operationEnd = operation.offset + operation.length;
      if (windowOf(operation.offset) !== windowOf(start) || operation.offset > end || operationEnd < start)
        return false;
      const offset = Math.min(operation.offset, start);
      log.rewrite(logged, { ...operation, offset, length: Math.max(operationEnd, end) - offset, time });
      return true;
    };
    if (absorb(last)) return last.id;
    // Bytes must stay until the last operation that covers them has run, and zeros do not say which that is.
    const overwritten = extents.overlapping(ino, { start, end });
    const newest = overwritten.reduce(
      (most, { block, operation }) => Math.max(most, block === null ? Infinity : (operation ?? most)),
      -Infinity,
    );
    const neighbours = unshippedWriters(
      store,
      ino,
      extents.overlapping(ino, { start: Math.max(0, start - 1), end: end + 1 }),
    );
    const earlier = neighbours.find((logged) => logged.id >= newest && absorb(logged));
    if (earlier) {
      // The last write decides the time that the file ends up with.
      log.rewrite(last, { ...last.operation, time });
      return earlier.id;
    }
  }
  return log.append({ kind: 'write', node: ino, offset: start, length: end - start, time });
}

/** Call it with the extents that a truncation to `size` has cut. */
export function cancelWritesBeyond(store: Store, ino: number, size: number, cut: Extent[]): void {
  for (const logged of unshippedWriters(store, ino, cut)) {
    if (logged.operation.kind === 'write' && logged.operation.offset >= size) store.log.cancel(logged);
  }
}

/** For files only: the mode of a folder decides what the operations between two changes may do. */
export function logFileChange(store: Store, ino: number, changes: AttributeChanges): number {
  const { log } = store;
  const last = log.lastOfNode(ino);
  if (last?.sequence !== null || last.operation.kind !== 'change')
    return log.append({ kind: 'change', node: ino, changes });
  const earlier = last.operation.changes;
  const changesOwner = (some: AttributeChanges): boolean => (some.uid ?? some.gid) !== undefined;
  // Shrinking and then growing leaves zeros, and a change of owner clears bits of the mode, so there the order counts.
  const orderCounts =
    (changes.size ?? 0) > (earlier.size ?? Infinity) || changesOwner(changes) || changesOwner(earlier);
  if (orderCounts) return log.append({ kind: 'change', node: ino, changes });
  log.cancel(last);
  const given = Object.entries(changes).filter(([, value]) => value !== undefined);
  // With the writes between them cancelled, a run of earlier truncations would show zeros on the server for a moment.
  return logFileChange(store, ino, { ...earlier, ...Object.fromEntries(given) });
}

/**
 * Takes operations out of the log. Where one would have replaced another object, that object is still removed.
 * With `recheckAll` or where news was passed over for their sake, the server is asked how their names stand.
 */
export function withdraw(store: Store, operations: Logged[], recheckAll: boolean): void {
  const { log, nodes, header } = store;
  for (const logged of operations) {
    const { operation } = logged;
    if (operation.kind !== 'rename' || !operation.replaced) log.cancel(logged);
    else
      log.rewrite(logged, {
        kind: 'remove',
        node: operation.replaced,
        folder: operation.toFolder,
        name: operation.toName,
      });
  }
  const doubtful = operations.filter(({ id }) => recheckAll || id <= header.fields.missedThrough);
  for (const place of doubtful.flatMap(({ operation }) => placesOf(operation))) {
    const folder = nodes.get(place.folder);
    if (folder.key !== '' && !log.claims.onEntry(place)) log.append({ kind: 'recheckEntry', ...place });
  }
}

/**
 * Call it when a node is about to lose its last name, at `place`. If the server has never heard of the node, it never
 * will. Returns the node that the server must be told to remove from there instead, if any.
 */
export function nodeToRemove(store: Store, ino: number, place: Place): number | undefined {
  const { log } = store;
  if (store.nodes.get(ino).key !== '') return ino;
  const operations = log.ofNode(ino);
  const isUntold = operations[0]?.operation.kind === 'create' && operations.every(({ sequence }) => sequence === null);
  if (!isUntold || log.claims.onNode(ino) !== operations.length) return ino;
  // An editor that saves twice still replaces the original in one step.
  const arrival = operations.findLast(({ operation }) => placesOf(operation).length > 0);
  const rename = arrival?.operation.kind === 'rename' ? arrival.operation : undefined;
  const inherited =
    rename && samePlace({ folder: rename.toFolder, name: rename.toName }, place) ? rename.replaced : undefined;
  const plain = (logged: Logged): Logged => {
    if (logged !== arrival || !rename || !inherited) return logged;
    const operation = { ...rename, replaced: undefined };
    log.rewrite(logged, operation);
    return { ...logged, operation };
  };
  withdraw(store, operations.map(plain), false);
  return inherited;
}

/** Keeps out of the log what later work has made pointless. Only operations that were never shipped are touched. */
import type { AttributeChanges } from '../../../base/attributes.js';
import { KiB, type Range } from '../../../base/bytes.js';
import { type Entry, entriesOf, sameEntry } from '../../../journal/operations.js';
import type { Extent } from '../../../store/extents.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';

/** A write operation lies within one window of this size, which bounds it and makes its neighbours easy to find. */
export const WRITE_WINDOW_BYTES = 256 * KiB;

const windowOf = (offset: number): number => Math.floor(offset / WRITE_WINDOW_BYTES);

function unshippedWriters({ oplog }: Store, ino: number, extents: Extent[]): OplogRow[] {
  const found = [...new Set(extents.map(({ operation }) => operation))].map((id) =>
    id === null ? undefined : oplog.get(id),
  );
  return found.filter(
    (row): row is OplogRow => row?.sequence === null && row.operation.kind === 'write' && row.operation.node === ino,
  );
}

/** Returns the operation that will ship the range: one that is waiting and touches it, or else a new one. */
export function appendWrite(store: Store, ino: number, { start, end }: Range, time: bigint): number {
  const { oplog, extents } = store;
  const last = oplog.lastOfNode(ino);
  if (last?.sequence === null && last.operation.kind === 'write') {
    const absorb = (row: OplogRow): boolean => {
      const { operation } = row;
      if (operation.kind !== 'write' || row.id <= oplog.index.barrierOf(ino)) return false;
      const operationEnd = operation.offset + operation.length;
      if (windowOf(operation.offset) !== windowOf(start) || operation.offset > end || operationEnd < start)
        return false;
      const offset = Math.min(operation.offset, start);
      oplog.rewrite(row, { ...operation, offset, length: Math.max(operationEnd, end) - offset, time });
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
    const earlier = neighbours.find((row) => row.id >= newest && absorb(row));
    if (earlier) {
      // The last write decides the time that the file ends up with.
      oplog.rewrite(last, { ...last.operation, time });
      return earlier.id;
    }
  }
  return oplog.append({ kind: 'write', node: ino, offset: start, length: end - start, time });
}

/** Call it with the extents that a truncation to `size` has cut. */
export function cancelWritesBeyond(store: Store, ino: number, size: number, cut: Extent[]): void {
  for (const row of unshippedWriters(store, ino, cut)) {
    if (row.operation.kind === 'write' && row.operation.offset >= size) store.oplog.cancel(row);
  }
}

/** For files only: the mode of a folder decides what the operations between two changes may do. */
export function appendFileChange(store: Store, ino: number, changes: AttributeChanges): number {
  const { oplog } = store;
  const last = oplog.lastOfNode(ino);
  if (last?.sequence !== null || last.operation.kind !== 'change')
    return oplog.append({ kind: 'change', node: ino, changes });
  const earlier = last.operation.changes;
  const changesOwner = (some: AttributeChanges): boolean => (some.uid ?? some.gid) !== undefined;
  // Shrinking and then growing leaves zeros, and a change of owner clears bits of the mode, so there the order counts.
  const orderCounts =
    (changes.size ?? 0) > (earlier.size ?? Infinity) || changesOwner(changes) || changesOwner(earlier);
  if (orderCounts) return oplog.append({ kind: 'change', node: ino, changes });
  oplog.cancel(last);
  const given = Object.entries(changes).filter(([, value]) => value !== undefined);
  // With the writes between them cancelled, a run of earlier truncations would show zeros on the server for a moment.
  return appendFileChange(store, ino, { ...earlier, ...Object.fromEntries(given) });
}

/**
 * Takes operations out of the log. Where one would have replaced another object, that object is still removed.
 * With `recheckAll` or where news was passed over for their sake, the server is asked how their names stand.
 */
export function withdraw(store: Store, operations: OplogRow[], recheckAll: boolean): void {
  const { oplog, nodes, header } = store;
  for (const row of operations) {
    const { operation } = row;
    if (operation.kind !== 'rename' || !operation.replaced) oplog.cancel(row);
    else
      oplog.rewrite(row, {
        kind: 'remove',
        node: operation.replaced,
        folder: operation.toFolder,
        name: operation.toName,
      });
  }
  const doubtful = operations.filter(({ id }) => recheckAll || id <= header.fields.skippedThrough);
  for (const entry of doubtful.flatMap(({ operation }) => entriesOf(operation))) {
    const folder = nodes.get(entry.folder);
    if (folder.backingId !== '' && !oplog.index.onEntry(entry)) oplog.append({ kind: 'recheckEntry', ...entry });
  }
}

/**
 * Call it when a node is about to lose its last name, at `entry`. If the server has never heard of the node, it never
 * will. Returns the node that the server must be told to remove from there instead, if any.
 */
export function nodeToRemove(store: Store, ino: number, entry: Entry): number | undefined {
  const { oplog } = store;
  if (store.nodes.get(ino).backingId !== '') return ino;
  const operations = oplog.ofNode(ino);
  const isNotOnServer =
    operations[0]?.operation.kind === 'create' && operations.every(({ sequence }) => sequence === null);
  if (!isNotOnServer || oplog.index.onNode(ino) !== operations.length) return ino;
  // An editor that saves twice still replaces the original in one step.
  const arrival = operations.findLast(({ operation }) => entriesOf(operation).length > 0);
  const rename = arrival?.operation.kind === 'rename' ? arrival.operation : undefined;
  const inherited =
    rename && sameEntry({ folder: rename.toFolder, name: rename.toName }, entry) ? rename.replaced : undefined;
  const plain = (row: OplogRow): OplogRow => {
    if (row !== arrival || !rename || !inherited) return row;
    const operation = { ...rename, replaced: undefined };
    oplog.rewrite(row, operation);
    return { ...row, operation };
  };
  withdraw(store, operations.map(plain), false);
  return inherited;
}

/**
 * Keeps the oplog short, by merging operations and cancelling those that later work has made pointless.
 *
 * - Replaying the shortened oplog leaves the server in the same final state as replaying every change would.
 * - An operation that has a sequence number may have taken effect, so it is never merged or cancelled.
 * - A write is never moved ahead of an operation of another kind on the same file.
 *
 * Call these functions within a transaction.
 */
import type { AttributeChanges } from '../../../base/attributes.js';
import { KiB, type Range } from '../../../base/bytes.js';
import { type Entry, entriesOf, sameEntry } from '../../../journal/operations.js';
import { exchangeAround } from '../../../store/exchanges.js';
import type { Extent } from '../../../store/extents.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import { isRepacked } from '../../cache/repacking.js';

/**
 * A write operation lies within one aligned window of this size, which bounds it and makes neighbours easy to find.
 * Only those of appends.ts cross the edge of a window.
 */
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

/**
 * Puts a write in the oplog: extends an unshipped write that touches the range, or else appends a new operation.
 * Returns the id of the operation that will ship the range.
 */
export function appendWrite(store: Store, ino: number, { start, end }: Range, time: bigint): number {
  const { oplog, extents } = store;
  const last = oplog.lastOfNode(ino);
  if (last?.sequence === null && last.operation.kind === 'write') {
    const absorb = (row: OplogRow): boolean => {
      const { operation } = row;
      if (operation.kind !== 'write' || row.isHole || row.id <= oplog.index.barrierOf(ino)) return false;
      const operationEnd = operation.offset + operation.length;
      if (windowOf(operation.offset) !== windowOf(start) || operation.offset > end || operationEnd < start)
        return false;
      const offset = Math.min(operation.offset, start);
      oplog.rewrite(row, { ...operation, offset, length: Math.max(operationEnd, end) - offset, time });
      return true;
    };
    if (absorb(last)) return last.id;
    // Do not merge into a write that is older than the last write to these bytes: they could be evicted too early. For
    // an extent of zeros the last write is unknown, so nothing is merged.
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
      // The last write in the oplog decides the file's final mtime.
      oplog.rewrite(last, { ...last.operation, time });
      return earlier.id;
    }
  }
  return oplog.append({ kind: 'write', node: ino, offset: start, length: end - start, time });
}

/** Cancels the unshipped writes that lie wholly beyond `size`. `cut` is the extents that the truncation removed. */
export function cancelWritesBeyond(store: Store, ino: number, size: number, cut: Extent[]): void {
  for (const row of unshippedWriters(store, ino, cut)) {
    if (row.operation.kind === 'write' && row.operation.offset >= size) store.oplog.cancel(row);
  }
}

/**
 * Appends a change of attributes, merged with the file's last operation if that is an unshipped change too. Not for
 * folders, whose mode decides what the operations between two changes may do.
 */
export function appendFileChange(store: Store, ino: number, changes: AttributeChanges): number {
  const { oplog } = store;
  const last = oplog.lastOfNode(ino);
  if (last?.sequence !== null || last.operation.kind !== 'change')
    return oplog.append({ kind: 'change', node: ino, changes });
  const earlier = last.operation.changes;
  const changesOwner = (some: AttributeChanges): boolean => (some.uid ?? some.gid) !== undefined;
  // Order matters if the file shrinks and then grows, which leaves zeros, or if its owner changes, which clears bits of
  // the mode.
  const orderMatters =
    (changes.size ?? 0) > (earlier.size ?? Infinity) || changesOwner(changes) || changesOwner(earlier);
  if (orderMatters) return oplog.append({ kind: 'change', node: ino, changes });
  oplog.cancel(last);
  const given = Object.entries(changes).filter(([, value]) => value !== undefined);
  // Merge further back too. With the writes between them cancelled, a run of earlier truncations would briefly show
  // zeros on the server.
  return appendFileChange(store, ino, { ...earlier, ...Object.fromEntries(given) });
}

/** Takes operations out of the oplog. A rename that would have replaced an object becomes a removal of that object. */
export function takeOut({ oplog }: Store, operations: OplogRow[]): void {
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
}

/** Like `takeOut`, and has the operations' entries rechecked if records may have been skipped for their sake, or with `recheckAll`. */
export function withdraw(store: Store, operations: OplogRow[], recheckAll = false): void {
  const { oplog, nodes, header } = store;
  takeOut(store, operations);
  const toRecheck = operations.filter(({ id }) => recheckAll || id <= header.fields.skippedThrough);
  for (const entry of toRecheck.flatMap(({ operation }) => entriesOf(operation))) {
    const folder = nodes.get(entry.folder);
    if (folder.backingId !== '' && !oplog.index.namesEntry(entry)) oplog.append({ kind: 'recheckEntry', ...entry });
  }
}

/**
 * Call when a node is about to lose its last name, at `entry`. If the node's creation was never shipped, all its
 * operations are withdrawn. Returns the node that the server must remove from `entry`: this node, the node that its
 * withdrawn rename would have replaced there, or none.
 */
export function nodeToRemove(store: Store, ino: number, entry: Entry): number | undefined {
  const { oplog } = store;
  if (store.nodes.get(ino).backingId !== '') return ino;
  const operations = oplog.ofNode(ino);
  const isNotOnServer =
    operations[0]?.operation.kind === 'create' && operations.every(({ sequence }) => sequence === null);
  if (!isNotOnServer || oplog.index.countOnNode(ino) !== operations.length || isRepacked(store, entry)) return ino;
  // What was left of an exchange would leave one of its names missing for a while.
  if (operations.some((row) => exchangeAround(oplog, row))) return ino;
  // If a withdrawn rename replaced a file, return that file for the caller to replace or remove. An editor that saves
  // twice then still replaces the original atomically.
  const lastNaming = operations.findLast(({ operation }) => entriesOf(operation).length > 0);
  const rename = lastNaming?.operation.kind === 'rename' ? lastNaming.operation : undefined;
  const inherited =
    rename && sameEntry({ folder: rename.toFolder, name: rename.toName }, entry) ? rename.replaced : undefined;
  const withoutReplacement = (row: OplogRow): OplogRow => {
    if (row !== lastNaming || !rename || !inherited) return row;
    const operation = { ...rename, replaced: undefined };
    oplog.rewrite(row, operation);
    return { ...row, operation };
  };
  withdraw(store, operations.map(withoutReplacement));
  return inherited;
}

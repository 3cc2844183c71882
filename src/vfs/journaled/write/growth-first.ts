/**
 * Sends the new pages of a SQLite database before any of its old ones are overwritten. A journal that came and went while
 * its operations waited is never sent, so a full disk on the server would otherwise leave the database torn. SQLite
 * ignores pages beyond the count in its header.
 */
import type { OperationOf } from '../../../journal/operations.js';
import { serverSizeOf, sizeOf } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import { hasDatabaseHeader } from '../../cache/file-sets.js';

export class GrowthFirst {
  readonly #store: Store;
  /** The file that was last looked at, and the oplog's last id at that time. A file's writes come in long runs. */
  #checked = { ino: 0, lastId: 0 };

  constructor(store: Store) {
    this.#store = store;
  }

  /** Call it, within a transaction, before an operation is shipped. Returns true if others have been put ahead of it. */
  reorder({ operation }: OplogRow): boolean {
    const store = this.#store;
    const { nodes, oplog, extents } = store;
    if (operation.kind !== 'write') return false;
    const node = nodes.get(operation.node);
    const edge = serverSizeOf(node);
    if (operation.offset >= edge || sizeOf(node) <= edge) return false;
    if (this.#checked.ino === node.ino && this.#checked.lastId === oplog.lastId) return false;
    const growing = hasDatabaseHeader(store, node) ? this.#writesBeyond(node.ino, edge) : [];
    for (const { row, write } of growing.reverse()) {
      const [start, end] = [Math.max(edge, write.offset), write.offset + write.length];
      if (write.offset < edge) oplog.rewrite(row, { ...write, length: edge - write.offset });
      else oplog.cancel(row);
      const id = oplog.prepend({ ...write, offset: start, length: end - start });
      for (const extent of extents.overlapping(node.ino, { start, end }))
        if (extent.operation === row.id && (extent.start >= start || write.offset >= edge))
          extents.assign(node.ino, extent, id);
    }
    this.#checked = { ino: node.ino, lastId: oplog.lastId };
    return growing.length > 0;
  }

  /** A write must not move ahead of a truncation, and a hole takes no room. */
  #writesBeyond(ino: number, edge: number): { row: OplogRow; write: OperationOf<'write'> }[] {
    const found = [];
    for (const row of this.#store.oplog.ofNode(ino)) {
      const { operation } = row;
      if (operation.kind === 'copy' || (operation.kind === 'change' && operation.changes.size !== undefined)) break;
      const isMovable = row.sequence === null && row.parkedErrno === null && row.id > 0 && !row.isHole;
      if (isMovable && operation.kind === 'write' && operation.offset + operation.length > edge)
        found.push({ row, write: operation });
    }
    return found;
  }
}

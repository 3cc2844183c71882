import type { Oplog, OplogRow } from '../../../store/oplog.js';

/**
 * A restored folder is created at the front of the oplog, and so ahead of its parent if that was restored earlier and
 * still waits. Moves the creations of `folder` and of the folders above it to the front, outermost first. Returns false,
 * and moves none, unless the creation of `folder` comes after the refused operation.
 */
export function hoistCreations(oplog: Oplog, refused: OplogRow, folder: number): boolean {
  const creations = new Map<number, OplogRow>();
  for (let ino = folder; ;) {
    const row = oplog.ofNode(ino).find(({ operation }) => operation.kind === 'create');
    if (row?.operation.kind !== 'create') break;
    // No order suits folders that are to be created in each other.
    if (row.id === refused.id || creations.has(ino)) return false;
    creations.set(ino, row);
    ino = row.operation.folder;
  }
  if ((creations.get(folder)?.id ?? -Infinity) < refused.id) return false;
  for (const row of creations.values()) {
    oplog.prepend(row.operation);
    oplog.cancel(row);
  }
  return true;
}

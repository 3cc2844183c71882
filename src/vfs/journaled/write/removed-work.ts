/** Drops the parked work of a file that has since been removed or replaced here, so that its removal need not wait. */
import { isFolder } from '../../../base/attributes.js';
import { changesContent, entriesOf, type Operation } from '../../../journal/operations.js';
import { modeOf } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import { withdraw } from './coalescing.js';
import { isRepacked } from '../../cache/repacking.js';

const replacedBy = (operation: Operation | undefined): number | undefined =>
  operation?.kind === 'rename' ? operation.replaced : undefined;

/**
 * `removal` is an operation that takes a name from the node. Returns true if the oplog was rewritten. Call within a
 * transaction.
 */
export function dropRemovedWork(store: Store, ino: number, removal: OplogRow): boolean {
  const { nodes, oplog } = store;
  const node = nodes.get(ino);
  const own = oplog.ofNode(ino).filter(({ id }) => id !== removal.id);
  const makesBytes = ({ operation }: OplogRow): boolean => operation.kind === 'create' || changesContent(operation);
  const isParked = own.some((row) => row.parkedErrno !== null && makesBytes(row));
  if (!isParked || node.liveness !== 'unlinked' || isFolder(modeOf(node))) return false;
  if (own.some(({ sequence }) => sequence !== null) || isRepacked(store, node.lastEntry)) return false;
  if (own.some(({ operation }) => operation.kind === 'create' || replacedBy(operation)))
    return takeOutFile(store, ino, own, removal);
  for (const row of own.filter(makesBytes)) oplog.cancel(row);
  store.disownContent(ino);
  return true;
}

/**
 * For a file that the server lacks, or that must not replace another while it is incomplete. Its `removal` is turned on
 * the file that it would have replaced, if any. Returns false, and changes nothing, if the file has had several names
 * at once, or has replaced a file under an earlier name.
 */
function takeOutFile(store: Store, ino: number, own: OplogRow[], removal: OplogRow): boolean {
  const { oplog } = store;
  const namings = own.filter(({ operation }) => entriesOf(operation).length > 0);
  const isPlain = ({ operation }: OplogRow, index: number): boolean =>
    operation.kind === 'create' ||
    (operation.kind === 'rename' && (!operation.replaced || index === namings.length - 1));
  const [first] = namings;
  if (!first || !namings.every(isPlain) || oplog.index.countOnNode(ino) !== own.length + 1) return false;

  const replaced = replacedBy(namings.at(-1)?.operation);
  if (removal.operation.kind === 'rename') {
    if (replaced === removal.operation.node) return false;
    oplog.rewrite(removal, { ...removal.operation, replaced });
  } else if (replaced && removal.operation.kind === 'remove')
    oplog.rewrite(removal, { ...removal.operation, node: replaced });
  else oplog.cancel(removal);

  // `withdraw` would turn a rename into a removal of the file that it replaces.
  const withdrawn = own.map((row) => {
    if (row.operation.kind !== 'rename') return row;
    const operation = { ...row.operation, replaced: undefined };
    oplog.rewrite(row, operation);
    return { ...row, operation };
  });
  const leaving = withdrawn.find(({ id }) => id === first.id);
  if (leaving?.operation.kind !== 'rename') withdraw(store, withdrawn, true);
  else {
    const { folder, name, toFolder, toName } = leaving.operation;
    oplog.rewrite(leaving, { kind: 'remove', node: ino, folder, name });
    oplog.append({ kind: 'recheckEntry', folder: toFolder, name: toName });
    withdraw(
      store,
      withdrawn.filter((row) => row !== leaving),
      true,
    );
  }
  return true;
}

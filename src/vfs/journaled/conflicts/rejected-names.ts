/** Unblocks a new object whose name the server rejects, once a program has renamed the object. */
import { FsError, hasCode } from '../../../base/errors.js';
import type { Name } from '../../../base/names.js';
import { type Entry, entriesOf, sameEntry } from '../../../journal/operations.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';

/** Begins an interim name, which any filesystem accepts. */
const INTERIM_PREFIX = 'jcfs-renaming-';

function isNamedBetween({ oplog }: Store, entry: Entry, after: OplogRow, before: OplogRow): boolean {
  const own = [after, before].flatMap(({ operation }) => entriesOf(operation)).filter((each) => sameEntry(each, entry));
  // This is asked for each refused save, so the oplog is read only if some other operation names the entry.
  if (oplog.index.countOnEntry(entry) === own.length) return false;
  for (const { id, operation } of oplog.all(after.id)) {
    if (id >= before.id) break;
    if (entriesOf(operation).some((named) => sameEntry(named, entry))) return true;
  }
  return false;
}

/**
 * Rewrites `parked`, a creation or link, to use the name that `renaming` gives. If that name is not free until the
 * rename, it uses an interim name instead. Returns false if the rename is no remedy. Call within a transaction.
 */
export function renameRejected(store: Store, parked: OplogRow, renaming: OplogRow, nowMs: number): boolean {
  const { oplog, conflicts, nodes } = store;
  const [made, rename] = [parked.operation, renaming.operation];
  if ((made.kind !== 'create' && made.kind !== 'link') || rename.kind !== 'rename') return false;
  if (parked.sequence !== null || parked.id > renaming.id || !sameEntry(made, rename)) return false;
  if (isNamedBetween(store, made, parked, renaming)) return false;

  const to = { folder: rename.toFolder, name: rename.toName };
  const isFree = to.folder === made.folder && !rename.replaced && !isNamedBetween(store, to, parked, renaming);
  const isNameAtFault = hasCode(FsError.fromErrno(parked.parkedErrno ?? 0), 'EINVAL', 'EILSEQ', 'ENAMETOOLONG');
  if (!isFree && (!isNameAtFault || made.name.startsWith(INTERIM_PREFIX))) return false;

  const name = isFree ? to.name : (`${INTERIM_PREFIX}${nowMs.toString(36)}-${parked.id}` as Name);
  oplog.rewrite(parked, { ...made, name });
  oplog.park(parked.id, null);
  if (isFree) oplog.cancel(renaming);
  else oplog.rewrite(renaming, { ...rename, name });
  // Records for the rejected name were skipped while the oplog named it.
  if (nodes.get(made.folder).backingId !== '' && !oplog.index.namesEntry(made))
    oplog.append({ kind: 'recheckEntry', folder: made.folder, name: made.name });
  for (const { kind, number } of conflicts.ofNode(made.node)) if (kind === 'refused') conflicts.remove(number);
  return true;
}

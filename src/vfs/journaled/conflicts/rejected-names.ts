/** Gets a new object to the server after all, once a program has renamed it from a name that the server rejects. */
import { FsError, hasCode } from '../../../base/errors.js';
import type { Name } from '../../../base/names.js';
import { type Entry, entriesOf, sameEntry } from '../../../journal/operations.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';

/** A name that any filesystem takes. */
const INTERIM_PREFIX = 'jcfs-renaming-';

function isNamedBetween({ oplog }: Store, entry: Entry, after: OplogRow, before: OplogRow): boolean {
  for (const { id, operation } of oplog.all()) {
    if (id >= before.id) break;
    if (id > after.id && entriesOf(operation).some((named) => sameEntry(named, entry))) return true;
  }
  return false;
}

/**
 * Rewrites the parked creation or link `arrival` to make the name that `renaming` gives. Where that name is not free
 * until the rename, it makes an interim name instead. False if the rename is no remedy. Call it within a transaction.
 */
export function renameRejected(store: Store, arrival: OplogRow, renaming: OplogRow, nowMs: number): boolean {
  const { oplog, conflicts, nodes } = store;
  const [made, rename] = [arrival.operation, renaming.operation];
  if ((made.kind !== 'create' && made.kind !== 'link') || rename.kind !== 'rename') return false;
  if (arrival.sequence !== null || arrival.id > renaming.id || !sameEntry(made, rename)) return false;
  if (isNamedBetween(store, made, arrival, renaming)) return false;

  const to = { folder: rename.toFolder, name: rename.toName };
  const isFree = to.folder === made.folder && !rename.replaced && !isNamedBetween(store, to, arrival, renaming);
  const isNameAtFault = hasCode(FsError.fromErrno(arrival.refusal ?? 0), 'EINVAL', 'EILSEQ', 'ENAMETOOLONG');
  if (!isFree && (!isNameAtFault || made.name.startsWith(INTERIM_PREFIX))) return false;

  const name = isFree ? to.name : (`${INTERIM_PREFIX}${nowMs.toString(36)}-${arrival.id}` as Name);
  oplog.rewrite(arrival, { ...made, name });
  oplog.park(arrival.id, null);
  if (isFree) oplog.cancel(renaming);
  else oplog.rewrite(renaming, { ...rename, name });
  // News of the rejected name was passed over while the log named it.
  if (nodes.get(made.folder).backingId !== '' && !oplog.index.onEntry(made))
    oplog.append({ kind: 'recheckEntry', folder: made.folder, name: made.name });
  for (const { kind, number } of conflicts.ofNode(made.node)) if (kind === 'refused') conflicts.remove(number);
  return true;
}

import { isFile } from '../../../base/attributes.js';
import { entryRef } from '../../../base/names.js';
import { entriesOf, type OperationOf } from '../../../journal/operations.js';
import { modeOf } from '../../../store/nodes.js';
import { type OplogRow, subjectOf } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import { repositoryOf } from '../../cache/file-sets.js';
import { FILLING_PREFIX } from '../write/interim-names.js';

/** The names of git's lock files and temporary files. */
const TEMPORARY_NAME = /\.lock$|^\.?tmp[-_]|^gc\.pid$/;

/**
 * Removals of the temporary files that git or jcfs had made on the server, and that the discarded operations would have renamed or removed.
 * A lock file that stayed would stop every later git command, and a partial pack would keep the disk full.
 */
export function leftoverRemovals(store: Store, discarded: OplogRow[]): OperationOf<'remove'>[] {
  const removals: OperationOf<'remove'>[] = [];
  /** The entries that are not on the server as the later operations expect them. */
  const changed = new Set<string>();
  for (const { operation } of discarded) {
    if (operation.kind === 'remove' || operation.kind === 'rename') {
      const { folder, name } = operation;
      const node = store.nodes.get(subjectOf(operation));
      const isOnServer = node.id !== 0 && !changed.has(entryRef(folder, name));
      const isTemporary = name.startsWith(FILLING_PREFIX) || (TEMPORARY_NAME.test(name) && repositoryOf(store, folder));
      if (isOnServer && isFile(modeOf(node)) && isTemporary)
        removals.push({ kind: 'remove', node: node.ino, folder, name });
    }
    for (const { folder, name } of entriesOf(operation)) changed.add(entryRef(folder, name));
  }
  return removals;
}

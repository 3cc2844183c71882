import { isFile } from '../../../base/attributes.js';
import type { Operation } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { modeOf } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';

/**
 * Recognises an editor's save: a rename that moves a file aside, after which another file takes the old name.
 * Returns the inode that was moved aside, or undefined for any other operation.
 */
export function supersededIno({ nodes, entries }: Store, operation: Operation): number | undefined {
  if (operation.kind !== 'rename') return undefined;
  const successor = nodes.find(entries.get(operation) ?? MISSING);
  return successor && successor.ino !== operation.node && isFile(modeOf(successor)) ? operation.node : undefined;
}

/** Recognises saves, in which a program puts a new file under the name of the one that it edits. */
import { isFile } from '../../../base/attributes.js';
import { type Entry, entriesOf, type Operation } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, modeOf } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';

/** A file that is renamed this soon after its last write was written for the sake of that rename. */
const FRESH_NS = 60_000_000_000n;

/**
 * Whether the file, whose unsent operations are `rows`, has come to the entry as a save's new version. It may have
 * reached the server already, under a temporary name in the same folder.
 */
export function isNewVersion(store: Store, node: CachedNode, entry: Entry, rows: readonly OplogRow[]): boolean {
  const { nlink, ctime, mtime } = node.metadata.attributes;
  if (!isFile(modeOf(node)) || nlink > 1) return false;
  const operations = rows.map(({ operation }) => operation);
  // Settling makes a file anew that the server has removed, and that is no new version of another.
  if (operations[0]?.kind === 'create')
    return !store.conflicts.ofNode(node.ino).some(({ kind }) => kind === 'restored');
  const [source] = operations.flatMap(entriesOf);
  const replaces = operations.some((operation) => operation.kind === 'rename' && operation.replaced);
  const isOwn = node.foreignVersion === 0 && source?.folder === entry.folder && store.isWhole(node);
  return isOwn && (replaces || ctime - mtime < FRESH_NS);
}

/** For a rename that moves a file aside so that a new version can take its name: that file's inode. */
export function supersededIno(store: Store, operation: Operation): number | undefined {
  if (operation.kind !== 'rename') return undefined;
  const successor = store.nodes.find(store.entries.get(operation) ?? MISSING);
  if (!successor || successor.ino === operation.node) return undefined;
  return isNewVersion(store, successor, operation, store.oplog.ofNode(successor.ino)) ? operation.node : undefined;
}

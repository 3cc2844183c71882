/** Checks each name that the oplog would give against what the server has under it. Run it after the files are settled. */
import { isFile, isFolder, isSymlink, typeOf } from '../../../base/attributes.js';
import { idOf } from '../../../journal/records.js';
import { type Entry, sameEntry } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, modeOf } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';
import type { LocalChanges, NameHistory } from './local-changes.js';
import { combineModes } from './rules.js';
import type { Found } from './survey.js';
import { adoptNew, recreate, type Tools } from './versions.js';

/** The file or symlink that the oplog creates and leaves under the name, if any. */
export function newFileAt(store: Store, local: LocalChanges, { entry }: NameHistory): CachedNode | undefined {
  const node = store.nodes.find(store.entries.get(entry) ?? MISSING);
  return node && (isFile(modeOf(node)) || isSymlink(modeOf(node))) && local.creationOf(node.ino) ? node : undefined;
}

/** See `settleFile` for `isDerived`. */
export function settleName(tools: Tools, history: NameHistory, isDerived: () => boolean): void {
  const { store, local, remote, revision, rewriter, recorder } = tools;
  const { entry, base, rows } = history;
  const theirs = remote.survey.occupant(entry);
  const firstRow = (): ReturnType<typeof store.oplog.get> => rows.flatMap(({ id }) => store.oplog.get(id) ?? [])[0];
  const first = theirs && firstRow()?.operation;
  if (!theirs || !first || !('node' in first)) return;
  const isArrival =
    first.kind === 'create' || first.kind === 'link' || (first.kind === 'rename' && !sameEntry(first, entry));
  const isExpected = [base, first.node].some((ino) => store.nodes.find(ino)?.id === idOf(theirs));
  const merges =
    first.kind === 'create' &&
    isFolder(first.what.mode) &&
    isFolder(theirs.state.attributes.mode) &&
    !local.leavesItsName(first.node);
  const replaced = store.nodes.find(base);
  // A file that was to be replaced has been dealt with by its own rules.
  if (!isArrival || isExpected || merges || (replaced && !isSymlink(modeOf(replaced)))) return;
  if (isLeavingOldFolder(tools, entry, theirs)) return;
  if (replaced) revision.revert(base);

  const node = newFileAt(store, local, history);
  if (
    node &&
    store.oplog.index.countOnNode(node.ino) &&
    rows.every(({ operation }) => 'node' in operation && operation.node === node.ino)
  ) {
    if (tryToAdopt(tools, node, theirs, isDerived)) return;
    const copy = rewriter.freeConflictEntry(entry);
    recreate(tools, node.ino, entry, copy, { sourceId: 0, filledIn: '' }, theirs);
    return recorder.recordCopy(node.ino, entry, copy.name, { theirs });
  }
  const ino = store.entries.get(entry);
  revision.begin();
  const copyName = rewriter.divert(firstRow() ?? (rows[0] as (typeof rows)[number]), entry, rows);
  if (ino && store.entries.get(entry) !== ino) recorder.recordCopy(ino, entry, copyName, { theirs });
}

/**
 * A folder that is made again merges with the old one if that has to stay. Until the two have merged, the old folder's
 * operations use another node, and may be about to free the name. The controller's check then decides.
 */
function isLeavingOldFolder({ store }: Tools, { folder }: Entry, theirs: Found): boolean {
  const { nodes, oplog } = store;
  const node = nodes.withId(idOf(theirs));
  if (!node || nodes.get(folder).id !== 0 || oplog.index.countOnNode(node.ino) === 0) return false;
  return node.liveness === 'unlinked' || oplog.ofNode(node.ino).some(({ operation }) => operation.kind === 'rename');
}

function tryToAdopt(tools: Tools, node: CachedNode, theirs: Found, isDerived: () => boolean): boolean {
  const { store, remote } = tools;
  const { mode } = theirs.state.attributes;

  const hasAllNames = store.entries.entriesOf(node.ino).every((entry) => {
    const there = remote.survey.occupant(entry);
    return there && idOf(there) === idOf(theirs);
  });
  if (typeOf(mode) !== typeOf(modeOf(node)) || !hasAllNames || remote.isChangedHere(theirs)) return false;
  const isEqual = remote.comparer.isEqual(node, theirs);
  if (!isEqual && !isDerived()) return tryToAppend(tools, node, theirs);
  // If the file has only just been made anew, there is nothing to put back after all.
  for (const { kind, number } of store.conflicts.ofNode(node.ino))
    if (kind === 'restored') store.conflicts.remove(number);
  adoptNew(tools, node, theirs, combineModes(modeOf(node), mode), isEqual);
  return true;
}

/** Two connected mounts have begun the same log, each with `>>`. */
function tryToAppend({ store: { oplog }, revision }: Tools, { ino }: CachedNode, theirs: Found): boolean {
  const [, ...rest] = oplog.ofNode(ino);
  if (!oplog.onlyAppendsLive(ino) || rest.some(({ operation }) => operation.kind !== 'write')) return false;
  revision.cancel(ino, ({ operation }) => operation.kind === 'create');
  revision.bind(ino, theirs, false);
  return true;
}

/** Tells which conflicts are still open, and describes them for the user. */
import { isFolder } from '../../../../base/attributes.js';
import { joinPath, type Name, splitPath } from '../../../../base/names.js';
import type { Entry } from '../../../../journal/operations.js';
import { type Conflict, fullDetail, type SetMember, type VersionFacts } from '../../../../store/conflicts.js';
import { MISSING } from '../../../../store/entries.js';
import { modeOf } from '../../../../store/nodes.js';
import type { Store } from '../../../../store/store.js';
import type { OpenConflict } from '../../../cache/open-conflict.js';

export const copyOf = ({ folder, copyName }: SetMember): Entry => ({ folder, name: copyName });

/** A conflict that is no set counts as a set of one. */
export const membersOf = (conflict: Conflict): SetMember[] => conflict.facts.members ?? [conflict];

function isOpen(store: Store, conflict: Conflict): boolean {
  const { kind, ino, folder, name } = conflict;
  const mayExist = (entry: Entry): boolean =>
    store.nodes.find(entry.folder) !== undefined && store.lookup(entry) !== MISSING;
  if (kind === 'refused') return store.oplog.ofNode(ino).some(({ parkedErrno }) => parkedErrno !== null);
  if (kind === 'both') {
    const copies = membersOf(conflict).filter(({ copyName }) => copyName);
    return copies.length === 0 || copies.map(copyOf).some(mayExist);
  }
  if (!store.nodes.find(folder)) return false;
  if (kind === 'restored') return store.nodes.find(ino)?.liveness === 'alive';
  return kind === 'undone' || mayExist({ folder, name }) || store.oplog.index.namesEntry({ folder, name });
}

/**
 * Returns the conflicts that are still open, and deletes the others: for example, a conflict whose copy the user has
 * removed or renamed by hand.
 */
export function stillOpen(store: Store, conflicts: Conflict[]): Conflict[] {
  const open = new Set(conflicts.filter((conflict) => isOpen(store, conflict)));
  if (open.size < conflicts.length)
    store.transaction(() => conflicts.forEach((each) => open.has(each) || store.conflicts.remove(each.number)));
  return [...open];
}

/** Why the conflict cannot be merged, whatever its versions hold. */
export function obstacleToMerging({ versions }: Store, conflict: Conflict): string | undefined {
  const { number, kind, filledIn, facts } = conflict;
  if (kind !== 'both' || facts.cameFrom) return 'it is not between two edits of one file';
  if (facts.members) return 'it is about a set of files';
  if (filledIn) return 'mine is partial';
  return versions.hasBase(number) ? undefined : 'the version that both sides began with is not in the cache';
}

/** The result remembers the paths of folders, so it must not outlive a change to the cache. */
export function pathFinder(store: Store): (entry: Entry) => Name {
  const folders = new Map<number, Name[]>();
  return ({ folder, name }) => {
    const names = folders.get(folder) ?? splitPath(store.pathOf(folder) ?? ('?' as Name));
    folders.set(folder, names);
    return joinPath([...names, name]);
  };
}

/** For a side of which no facts were recorded: the file as it is now. */
function factsOfFile(store: Store, ino: number | undefined): VersionFacts | undefined {
  const node = store.nodes.find(ino ?? MISSING);
  if (node?.liveness !== 'alive' || isFolder(modeOf(node))) return undefined;
  const { size, mtime } = node.metadata.attributes;
  return { size, timeMs: Number(mtime / 1_000_000n) };
}

function versionsOf(store: Store, conflict: Conflict): Pick<OpenConflict, 'mine' | 'theirs'> {
  const { kind, ino, facts } = conflict;
  const { mine, theirs } = facts;
  const [hasMine, hasTheirs] = [kind !== 'kept' && kind !== 'undone', kind === 'both' || kind === 'kept'];
  const theirsNow = !theirs && hasTheirs ? factsOfFile(store, store.entries.get(conflict)) : undefined;
  return {
    mine: mine ?? (hasMine && !facts.members ? factsOfFile(store, ino) : undefined),
    theirs: theirs ? { ...theirs, by: theirs.cache ? 'mount' : 'program' } : theirsNow,
  };
}

export function describe(store: Store, conflicts: Conflict[]): OpenConflict[] {
  const pathOf = pathFinder(store);
  const pathsOf = (member: SetMember): Pick<OpenConflict, 'path' | 'copyPath'> => ({
    path: pathOf(member),
    copyPath: member.copyName ? pathOf(copyOf(member)) : undefined,
  });
  return conflicts.map((conflict) => {
    const { number, kind, detail, filledIn, timeMs, reported, facts } = conflict;
    const { path, copyPath } = pathsOf(conflict);
    const { mine, theirs } = versionsOf(store, conflict);
    return {
      number,
      kind,
      path,
      copyPath,
      detail: fullDetail(detail, filledIn),
      timeMs,
      isNew: !reported,
      partial: filledIn !== '',
      mine,
      theirs,
      cameFrom: facts.cameFrom && pathOf(facts.cameFrom),
      members: facts.members?.map(pathsOf),
      mergeable: obstacleToMerging(store, conflict) === undefined,
    };
  });
}

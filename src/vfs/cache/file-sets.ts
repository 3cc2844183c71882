/** Recognises the files that make sense only together: a SQLite database with its journals, and a git repository. */
import type { Name } from '../../base/names.js';
import type { Entry } from '../../journal/operations.js';
import { type CachedNode, ROOT_INO, sizeOf } from '../../store/nodes.js';
import type { Store } from '../../store/store.js';

/** What SQLite adds to a database's name. The first is the database itself. */
export const DATABASE_SUFFIXES = ['', '-wal', '-journal', '-shm'] as const;

export const DATABASE_HEADER = Buffer.from('SQLite format 3\0');

/** Deeper than any path within a repository. It also ends the walk in a cycle of folders. */
const MAX_DEPTH = 32;

/** The entry of the database that the entry belongs to, if it belongs to any. Only its name is looked at. */
export function databaseOf({ folder, name }: Entry): Entry {
  const suffix = DATABASE_SUFFIXES.findLast((each) => name.endsWith(each) && name !== each) ?? '';
  return { folder, name: name.slice(0, name.length - suffix.length) as Name };
}

export function databaseMembers({ folder, name }: Entry): Entry[] {
  return DATABASE_SUFFIXES.map((suffix) => ({ folder, name: `${name}${suffix}` as Name }));
}

/** Whether the file begins as a SQLite database does. Undefined if those bytes are not cached. */
export function hasDatabaseHeader({ extents }: Store, node: CachedNode): boolean | undefined {
  if (sizeOf(node) < DATABASE_HEADER.length) return false;
  return extents.readWhole(node.ino, { start: 0, end: DATABASE_HEADER.length })?.equals(DATABASE_HEADER);
}

export interface PlaceInRepository {
  /** The folder that git keeps its own files in: `.git`, or a bare repository. */
  repository: number;
  /** The names that lead from there to the folder that was asked about. */
  path: Name[];
}

/**
 * The innermost git repository that the folder is, or lies in. A working tree does not count. A repository still counts
 * while its removal is unsent.
 */
export function repositoryOf({ entries, nodes, oplog }: Store, folder: number): PlaceInRepository | undefined {
  const has = (name: string): boolean => {
    const entry = { folder, name: name as Name };
    return Boolean(entries.get(entry)) || oplog.index.namesEntry(entry);
  };
  for (const path: Name[] = []; path.length < MAX_DEPTH;) {
    if (has('HEAD') && has('objects') && has('refs')) return { repository: folder, path };
    const above = folder === ROOT_INO ? undefined : (entries.entriesOf(folder)[0] ?? nodes.find(folder)?.lastEntry);
    if (!above) return undefined;
    path.unshift(above.name);
    folder = above.folder;
  }
  return undefined;
}

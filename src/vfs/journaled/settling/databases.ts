/**
 * A SQLite database is one version with its WAL, journal and shared memory. If both sides have changed any of those
 * files, all of theirs stay and all of ours go to one conflict name. The shared memory counts as a change too: it shows a
 * connection, which has pages and frames of its own version in memory.
 */
import type { Name } from '../../../base/names.js';
import { type Entry, sameEntry } from '../../../journal/operations.js';
import type { Store } from '../../../store/store.js';
import { DATABASE_SUFFIXES, databaseMembers, databaseOf } from '../../cache/file-sets.js';
import { refOf } from './local-changes.js';
import { filledInOf, isInConflict, type Member, setAside, type SetMembers } from './set-members.js';
import type { Tools } from './versions.js';

const HEADER = Buffer.from('SQLite format 3\0');
const WAL_SUFFIXES = /-(wal|shm)$/;

/** The databases that the entries may belong to, by their names. */
export function databasesAmong(store: Store, entries: Entry[]): Entry[] {
  const isPartOfSet = (entry: Entry): boolean =>
    !sameEntry(databaseOf(entry), entry) ||
    databaseMembers(entry)
      .slice(1)
      .some((member) => store.entries.get(member));
  return [
    ...new Map(
      entries
        .filter(isPartOfSet)
        .map(databaseOf)
        .map((entry) => [refOf(entry), entry]),
    ).values(),
  ];
}

/** A text file can be called "travel-journal". An encrypted database has no header, so a WAL is taken at its word. */
function isDatabase(store: Store, [main, ...others]: Member[]): boolean {
  if (!main || !(main.ours ?? main.base ?? main.theirs)) return false;
  const header = main.ours && store.extents.readWhole(main.ours.ino, { start: 0, end: HEADER.length });
  const exists = ({ base, ours, theirs }: Member): boolean => Boolean(base ?? ours ?? theirs);
  if (others.some((member) => exists(member) && WAL_SUFFIXES.test(member.entry.name))) return true;
  const isShort =
    main.ours !== undefined && main.ours.metadata.attributes.size > 0 && main.ours.metadata.attributes.size < 512;
  return others.some(exists) && !isShort && (header?.equals(HEADER) ?? true);
}

/** Returns the nodes that have been dealt with. */
export function settleDatabase(tools: Tools, sets: SetMembers, database: Entry): number[] {
  const all = databaseMembers(database).map((entry) => sets.get(entry));
  if (!isInConflict(all) || !isDatabase(tools.store, all)) return [];
  const isPartial = all.some((member) => filledInOf(tools, member));
  const isVacant = all.every(({ theirs }) => theirs === null);
  const main =
    isVacant && !isPartial ? database : tools.rewriter.freeConflictEntry(database, isPartial, DATABASE_SUFFIXES);
  const destinationOf = ({ entry }: Member): Entry => ({
    ...main,
    name: `${main.name}${entry.name.slice(database.name.length)}` as Name,
  });
  // Names that nobody has are members too: the other side may make them before the conflict is resolved.
  return setAside(tools, all, destinationOf, 'database');
}

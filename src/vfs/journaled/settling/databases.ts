/**
 * A SQLite database is one version with its WAL, journal and shared memory. If both sides have changed any of those
 * files, all of theirs stay and all of ours go to one conflict name. The shared memory counts as a change too: it shows a
 * connection, which has pages and frames of its own version in memory.
 */
import { isFile } from '../../../base/attributes.js';
import { type Name, showName } from '../../../base/names.js';
import { type Entry, refOf, sameEntry } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, modeOf } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';
import { DATABASE_SUFFIXES, databaseMembers, databaseOf, hasDatabaseHeader } from '../../cache/file-sets.js';
import { filledInOf, isInConflict, type Member, setAside, type SetMembers } from './set-members.js';
import type { Tools } from './versions.js';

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
  const hasHeader =
    main.ours && main.ours.metadata.attributes.size > 0 ? hasDatabaseHeader(store, main.ours) : undefined;
  const exists = ({ base, ours, theirs }: Member): boolean => Boolean(base ?? ours ?? theirs);
  if (others.some((member) => exists(member) && WAL_SUFFIXES.test(member.entry.name))) return true;
  return others.some(exists) && hasHeader !== false;
}

/** Returns the nodes that have been dealt with. */
export function settleDatabase(tools: Tools, sets: SetMembers, database: Entry): number[] {
  // The set of another name may have moved these files away already.
  const hasGone = (entry: Entry): boolean =>
    tools.local.names.get(refOf(entry))?.rows.some(({ id }) => !tools.store.oplog.has(id)) === true;
  if (hasGone(database)) return [];
  const all = databaseMembers(database).map((entry) => sets.get(entry));
  const destination = sets.destinationOf(database);
  if (destination) return settleMoved(tools, all, databaseMembers(destination));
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

/**
 * For a database that has been moved here. If the server has changed it, theirs stays where it is, with its journals. Ours
 * is made anew under its new names, unless the move is all that has happened to it.
 */
function settleMoved(tools: Tools, old: Member[], places: Entry[]): number[] {
  const { store, local, revision, recorder } = tools;
  const members = old.map((member, index) => {
    const entry = places[index] as Entry;
    const moved = store.nodes.find(store.entries.get(entry) ?? MISSING);
    return moved && isFile(modeOf(moved))
      ? { ...member, entry, ours: moved }
      : { ...member, entry: member.ours ? member.entry : entry };
  });
  const isChangedThere = old.some(({ base, theirs }) =>
    base && theirs ? !tools.remote.comparer.hasBase(base, theirs) : base ? theirs === null : Boolean(theirs),
  );
  if (!isChangedThere || !isDatabase(store, members)) return [];
  const isUsedHere = members.some(({ base, ours }) => ours?.ino !== base?.ino || (ours && local.isEdited(ours.ino)));
  const [main, place] = [members[0] as Member, places[0] as Entry];
  if (isUsedHere || old[0]?.theirs === null) {
    const isPartial = members.some((member) => filledInOf(tools, member));
    const isVacant = places.every((entry) => !tools.remote.survey.occupant(entry));
    const stem = isVacant && !isPartial ? place : tools.rewriter.freeConflictEntry(place, isPartial, DATABASE_SUFFIXES);
    const destinations = databaseMembers(stem);
    return setAside(tools, members, (member) => destinations[members.indexOf(member)] as Entry, 'database');
  }
  for (const { base } of members) if (base) revision.revert(base.ino);
  const detail = `${showName((old[0] as Member).entry.name)} did not get this name: the database is in use on the server`;
  recorder.record('undone', (main.ours as CachedNode).ino, place, detail, { theirs: main.theirs });
  return members.map(({ base }) => base?.ino ?? MISSING);
}

/** The names of a set of files, as base, ours and theirs have them, and the setting aside of our version of a set. */
import { isFile } from '../../../base/attributes.js';
import { NO_NAME } from '../../../base/names.js';
import { entriesOf, type Entry, refOf, sameEntry, subjectsOf } from '../../../journal/operations.js';
import { idOf } from '../../../journal/records.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, modeOf } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';
import { databaseOf } from '../../cache/file-sets.js';
import { isNewVersion } from '../write/saves.js';
import { type FileChange, type LocalChanges } from './local-changes.js';
import type { RemoteChanges } from './remote-changes.js';
import type { Found } from './survey.js';
import { recreate, releaseOriginal, sourceFor, type Tools } from './versions.js';

export interface Member {
  entry: Entry;
  base: CachedNode | undefined;
  ours: CachedNode | undefined;
  theirs: Found | null | undefined;
  /** A change that both sides have made counts for neither. */
  isChangedHere: boolean;
  isChangedThere: boolean;
}

export class SetMembers {
  readonly #changes: Map<string, FileChange>;

  constructor(
    private readonly store: Store,
    private readonly local: LocalChanges,
    private readonly remote: RemoteChanges,
    files: FileChange[],
  ) {
    this.#changes = new Map(files.map((change) => [refOf(change.entry), change]));
  }

  /** The names that the oplog changes, or whose files it changes, and those that are held for its sake. */
  entries(): Entry[] {
    const { store, local } = this;
    const held = local.rechecks.flatMap(({ operation }) => [
      ...entriesOf(operation),
      ...subjectsOf(operation).map((ino) => store.entryOf(ino)),
    ]);
    const all = [...local.names.values(), ...this.#changes.values()].map(({ entry }) => entry).concat(held);
    return [...new Map(all.map((entry) => [refOf(entry), entry])).values()].filter(({ folder }) =>
      store.nodes.find(folder),
    );
  }

  /** Where the work moves the file of the base that had this name, if it does. */
  destinationOf(entry: Entry): Entry | undefined {
    const { original, current, place = entry } = this.#changes.get(refOf(entry)) ?? {};
    return current && current.ino === original?.ino && !sameEntry(place, entry) ? place : undefined;
  }

  async learn(entry: Entry): Promise<void> {
    const { survey, comparer } = this.remote;
    const theirs = await survey.learnEntry(entry);
    const { base, ours } = this.#filesAt(entry);
    if (base) await survey.learnObject(base);
    // The files that the oplog changes are compared anyway.
    if (theirs && base && base.ino === ours?.ino && !this.#changes.has(refOf(entry)))
      await comparer.learnBase(base, theirs, false);
  }

  get(entry: Entry): Member {
    const { local, remote } = this;
    const { base, ours } = this.#filesAt(entry);
    const found = remote.survey.occupant(entry);
    const theirs = found && !isFile(found.state.attributes.mode) ? null : found;
    const change = this.#changes.get(refOf(entry));
    const isEdited = ours?.ino !== base?.ino || (ours !== undefined && local.isEdited(ours.ino));
    const isChangedHere = isEdited && !(ours && change?.current?.ino === ours.ino && remote.isRewrittenAsItWas(change));
    const isUnknown = theirs === undefined || local.baseOf(entry) === undefined;
    const isChangedThere =
      !isUnknown && (base && theirs ? !remote.comparer.hasBase(base, theirs) : Boolean(base ?? theirs));
    const isAlike =
      isChangedHere &&
      isChangedThere &&
      (ours && theirs
        ? remote.comparer.isEqual(ours, theirs) || (idOf(theirs) === ours.id && ours.ino !== base?.ino)
        : !ours && !theirs);
    return {
      entry,
      base,
      ours,
      theirs,
      isChangedHere: isChangedHere && !isAlike,
      isChangedThere: isChangedThere && !isAlike,
    };
  }

  #filesAt(entry: Entry): Pick<Member, 'base' | 'ours'> {
    const { store, local } = this;
    const fileOf = (ino: number | undefined): CachedNode | undefined => {
      const node = store.nodes.find(ino ?? MISSING);
      return node && isFile(modeOf(node)) ? node : undefined;
    };
    const change = this.#changes.get(refOf(entry));
    const stays = change?.current !== undefined && sameEntry(change.place, entry);
    return {
      base: change?.original ?? fileOf(local.baseOf(entry)),
      ours: stays ? change.current : fileOf(store.lookup(entry)),
    };
  }
}

export const isInConflict = (members: Member[]): boolean =>
  members.some(({ isChangedHere }) => isChangedHere) && members.some(({ isChangedThere }) => isChangedThere);

/** Empty unless the member is partial. */
export const filledInOf = (tools: Tools, { ours, theirs }: Member): string =>
  ours ? sourceFor(tools, ours, theirs).filledIn : '';

/** Whether a save's new file is on the server already. A journal that has been moved here is still their database's. */
function hasTemporaryName({ store }: Tools, node: CachedNode, entry: Entry): boolean {
  const rows = store.oplog.ofNode(node.ino);
  const [source] = rows.flatMap(({ operation }) => entriesOf(operation));
  return source !== undefined && sameEntry(databaseOf(source), source) && isNewVersion(store, node, entry, rows);
}

/**
 * Leaves the server's files under the members' names as they are, and makes ours anew under the names that `destinationOf`
 * gives. Records that as one conflict, under the first member's name. Returns the nodes that have been dealt with.
 */
export function setAside(
  tools: Tools,
  members: Member[],
  destinationOf: (member: Member) => Entry,
  what: string,
): number[] {
  const { revision, recorder } = tools;
  const filledIn = members.map((member) => filledInOf(tools, member)).find(Boolean);
  const ours = new Set(members.map((member) => member.ours?.ino));
  for (const { base } of members) if (base && !ours.has(base.ino)) releaseOriginal(tools, base, false);
  const placed = members.map((member) => {
    const { entry, ours: node, theirs } = member;
    revision.touch(entry);
    if (!node) return { ...entry, copyName: NO_NAME };
    const destination = destinationOf(member);
    if (node.ino !== member.base?.ino && hasTemporaryName(tools, node, entry)) revision.detachTemporary(node.ino);
    recreate(tools, node.ino, entry, destination, sourceFor(tools, node, theirs), theirs);
    return { ...entry, copyName: destination.name };
  });
  const [first, { copyName }] = [members[0] as Member, placed[0] as (typeof placed)[number]];
  const ino = (first.ours ?? first.base ?? members.find((member) => member.ours)?.ours)?.ino ?? first.entry.folder;
  const theirs = members.find((member) => member.isChangedThere && member.theirs)?.theirs;
  if (copyName !== first.entry.name)
    recorder.record('both', ino, first.entry, `the ${what} was changed on both sides`, {
      copyName,
      filledIn,
      theirs: first.theirs ?? theirs,
      members: placed,
    });
  else
    recorder.record('restored', ino, first.entry, `the ${what} was removed or moved on the server, but changed here`, {
      members: placed,
    });
  return members.flatMap(({ base, ours: node }) => [base?.ino ?? MISSING, node?.ino ?? MISSING]);
}

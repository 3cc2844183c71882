/** Works out what has become, on the server, of each file of the base, in the terms of rules.ts. */
import { isFile } from '../../../base/attributes.js';
import { changesNothing, sameEntry } from '../../../journal/operations.js';
import { idOf } from '../../../journal/records.js';
import { type CachedNode, sizeOf, UNKNOWN_VERSION } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';
import { Base } from '../write/base.js';
import type { Comparer } from './comparer.js';
import type { FileChange, LocalChanges } from './local-changes.js';
import { isBackupName, type Side } from './rules.js';
import type { Found, Survey } from './survey.js';

export interface TheirSide extends Side {
  /** The original, or the new file that a save has put under its name. Undefined if the file has been removed. */
  current: Found | undefined;
}

/** A save's new version that reached the server under a temporary name, and whose version a crash there has made unknown. */
export function distrustedVersionOf({ original, current }: FileChange): CachedNode | undefined {
  return current && current !== original && current.id !== 0 && current.dataVersion === UNKNOWN_VERSION
    ? current
    : undefined;
}

export class RemoteChanges {
  constructor(
    private readonly store: Store,
    private readonly local: LocalChanges,
    readonly survey: Survey,
    readonly comparer: Comparer,
    /** All the work, of which `local` may be a slice. */
    private readonly whole = local,
  ) {}

  /** Whether the server's file is one that the work changes, under whatever name. */
  isChangedHere(found: Found): boolean {
    const known = this.store.nodes.withId(idOf(found));
    if (!known) return false;
    return (
      this.whole.rowsOf(known.ino).length > 0 ||
      this.store.oplog.ofNode(known.ino).some(({ operation }) => !changesNothing(operation))
    );
  }

  /** Undefined if the survey has not covered the file. */
  theirs(change: FileChange): TheirSide | undefined {
    const found = this.#find(change);
    if (!found) return undefined;
    const { current, isMoved } = found;
    if (!current) return { content: 'removed', isMoved, current };
    // The node of a file with several names cannot pass to another object, whatever that holds.
    const isSame =
      this.comparer.hasBase(change.original, current) && (change.links === 1 || idOf(current) === change.original.id);
    return { content: isSame ? 'same' : 'edited', isMoved, current };
  }

  ours({ entry, original, current, place, isTangled }: FileChange): Side {
    if (!current) return { content: 'removed', isMoved: false };
    const isEdited = current.ino !== original.ino || this.local.isEdited(original.ino);
    return { content: isEdited ? 'edited' : 'same', isMoved: !isTangled && !sameEntry(entry, place) };
  }

  /** Whether the local version has just the bytes of the base, as after a save without an edit. */
  isRewrittenAsItWas({ original, current }: FileChange): boolean {
    const base = new Base(this.store, original.ino);
    if (!current || sizeOf(current) !== base.size) return false;
    const bytes = base.read();
    return (
      bytes !== undefined &&
      this.store.extents.readWhole(current.ino, { start: 0, end: base.size })?.equals(bytes) === true
    );
  }

  /** Whether the file has the bytes of the base wherever the node has none cached. */
  canComplete(node: CachedNode, found: Found): boolean {
    if (this.comparer.hasBase(node, found)) return true;
    const { history, state } = found;
    if (
      idOf(found) !== node.id ||
      !history ||
      history.since > node.dataVersion ||
      node.dataVersion >= state.dataVersion
    )
      return false;
    const changed = history.ranges.filter(({ version }) => version > node.dataVersion);
    const gaps = this.store.extents.gaps(node.ino, { start: 0, end: sizeOf(node) });
    return gaps.every((gap) => changed.every(({ start, end }) => end <= gap.start || start >= gap.end));
  }

  async learnContent(change: FileChange): Promise<void> {
    const { original, current } = change;
    const { current: theirs, isMoved = false } = this.#find(change) ?? {};
    const distrusted = distrustedVersionOf(change);
    const uploaded = distrusted && (await this.survey.learnObject(distrusted));
    if (uploaded) await this.comparer.learnBase(distrusted, uploaded, false);
    // If our version has to be made anew, the file that has its new name may be the same.
    const rival = !theirs && current && this.survey.occupant(change.place);
    if (rival) await this.comparer.learnEqual(current, rival);
    // So may the file that has the name of an original which a save has moved aside.
    for (const entry of current === original ? [] : this.store.entries.entriesOf(original.ino)) {
      const other = this.survey.occupant(entry);
      if (other && idOf(other) !== original.id) await this.comparer.learnEqual(original, other);
    }
    if (!theirs) return;
    const appends = current?.ino === original.ino && this.local.onlyAppends(original);
    const mayBeEqual = current && this.ours(change).content === 'edited' && !this.comparer.hasBase(original, theirs);
    // An original that has been moved aside can still complete our version.
    const aside = idOf(theirs) !== original.id && !this.store.isWhole(original) && this.survey.object(original);
    await Promise.all([
      aside && this.comparer.learnBase(original, aside, true),
      this.comparer.learnBase(original, theirs, appends || (isMoved && current !== undefined)),
      mayBeEqual && this.comparer.learnEqual(current, theirs),
    ]);
  }

  #find(change: FileChange): Pick<TheirSide, 'current' | 'isMoved'> | undefined {
    const { entry, original, links, isTangled } = change;
    const object = this.survey.object(original);
    const occupant = this.store.nodes.find(entry.folder) ? this.survey.occupant(entry) : null;
    if (object === undefined || occupant === undefined) return undefined;
    if (occupant && idOf(occupant) === original.id) return { current: occupant, isMoved: false };
    const isByInode = isTangled || (links > 1 && this.#staysInPlace(change));
    if (isByInode) return { current: object ?? undefined, isMoved: false };
    if (occupant && this.#isSave(change, occupant, object)) return { current: occupant, isMoved: false };
    const isMoved = object !== null && object.state.attributes.nlink >= links;
    return { current: isMoved ? object : undefined, isMoved };
  }

  #staysInPlace({ entry, original, current, place }: FileChange): boolean {
    return current?.ino === original.ino && sameEntry(entry, place);
  }

  /** Whether the file that has the original's name is a new version of it. */
  #isSave(change: FileChange, occupant: Found, object: Found | null): boolean {
    const { entries } = this.store;
    const { original } = change;

    if (!isFile(occupant.state.attributes.mode) || this.isChangedHere(occupant)) return false;
    // Lines that were added to a log belong with the older lines, wherever a rotation has put those.
    const isLog = this.#staysInPlace(change) && this.local.isEdited(original.ino) && this.local.onlyAppends(original);
    return !object || !isLog || entries.entriesOf(original.ino).some(({ name }) => isBackupName(name));
  }
}

/** Carries out rules.ts for one file of the base. */
import { isFile, PERMISSION_BITS } from '../../../base/attributes.js';
import { showName } from '../../../base/names.js';
import { changesContent, type Entry, entriesOf, sameEntry } from '../../../journal/operations.js';
import { idOf } from '../../../journal/records.js';
import { MISSING } from '../../../store/entries.js';
import { baseModeOf, type CachedNode, modeOf } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import { hasDatabaseHeader } from '../../cache/file-sets.js';
import { limitMode, rightsHiddenByMove } from '../conflicts/exposure.js';
import { Base } from '../write/base.js';
import type { FileChange } from './local-changes.js';
import { distrustedVersionOf, type TheirSide } from './remote-changes.js';
import { decide, type Side } from './rules.js';
import type { Found } from './survey.js';
import {
  adoptNew,
  carryAttributes,
  mergedMode,
  mergeMode,
  recreate,
  releaseOriginal,
  sourceFor,
  type Tools,
} from './versions.js';

/** A save's new version has no change of its own to settle, so its base is confirmed here, or its work would be refused. */
export function confirmNewVersion({ remote, revision }: Tools, change: FileChange): void {
  const node = distrustedVersionOf(change);
  const found = node && remote.survey.object(node);
  if (found && remote.comparer.hasBase(node, found)) revision.bind(node.ino, found, true);
}

/** With `isDerived`, the file's content follows from its name or from other files, so their version is as good as ours. */
export function settleFile(tools: Tools, change: FileChange, isDerived: boolean): void {
  const { remote } = tools;
  const [ours, theirs] = [remote.ours(change), remote.theirs(change)];
  const { current, isTangled } = change;
  const found = theirs?.current;
  // Links to a file that is gone are left to the policy.
  if (!theirs || (isTangled && ours.content === 'same' && !found)) return;
  // The controller puts the appends of a connected mount after whatever the file holds.
  if (
    found &&
    current === change.original &&
    idOf(found) === current.id &&
    tools.store.oplog.onlyAppendsLive(current.ino)
  )
    return;
  // Under its new name, their database may have a WAL that is not known here.
  if (theirs.isMoved && ours.content === 'edited' && hasDatabaseHeader(tools.store, current as CachedNode))
    return new FileSettlement(tools, change, ours, theirs, isDerived).recreate();
  const areBothEdited = ours.content === 'edited' && theirs.content === 'edited';
  const isEqual = areBothEdited && remote.comparer.isEqual(current as CachedNode, found as Found);
  const mayAdopt =
    areBothEdited && canTakeOver(change, found as Found) && (isEqual || isDerived || remote.isRewrittenAsItWas(change));
  const settlement = new FileSettlement(tools, change, ours, theirs, isDerived);
  const outcome = decide(ours, theirs, mayAdopt);
  if (outcome === 'adopt') settlement.adopt(found as Found, isEqual);
  else if (outcome === 'apply') settlement.apply(found as Found);
  else settlement[outcome]();
}

/** Whether our version's node can come to stand for their file. The names of other hard links would be lost track of. */
function canTakeOver({ original, current, links }: FileChange, found: Found): boolean {
  const isOriginal = idOf(found) === original.id;
  return current === original ? isOriginal || links === 1 : !isOriginal || found.state.attributes.nlink === 1;
}

const setsOnlyAttributes = ({ operation }: OplogRow): boolean =>
  operation.kind === 'change' && !changesContent(operation);

class FileSettlement {
  constructor(
    private readonly tools: Tools,
    private readonly change: FileChange,
    private readonly ours: Side,
    private readonly theirs: TheirSide,
    private readonly isSilent: boolean,
  ) {}

  forget(): void {
    const { revision, recorder } = this.tools;
    const { entry, original } = this.change;
    const replacement = this.#replacement();
    revision.revert(original.ino);
    if (replacement && !this.isSilent && !this.tools.remote.survey.occupant(entry))
      recorder.record('restored', replacement.ino, entry, 'removed on the server, but replaced here');
  }

  keepTheirs(): void {
    const { revision, recorder } = this.tools;
    const { entry, original } = this.change;
    const { current: theirs, isMoved } = this.theirs;
    revision.revert(original.ino);
    if (this.isSilent) return;
    if (isMoved)
      recorder.record(
        'undone',
        original.ino,
        this.#lastingEntry(),
        `${showName(entry.name)} was removed here, but moved on the server`,
        { theirs },
      );
    else recorder.record('kept', original.ino, entry, 'removed here, but changed on the server', { theirs });
  }

  recreate(): void {
    const { store, remote, revision, rewriter, recorder } = this.tools;
    const { entry: from, original, place } = this.change;
    const current = this.change.current as CachedNode;
    if (this.ours.content === 'same' && !store.isWhole(current)) return this.#undoMove('removed');
    const occupant = remote.survey.occupant(place);
    const isTaken = occupant && (sameEntry(place, from) || idOf(occupant) === original.id);
    const theirs = isTaken ? occupant : this.theirs.current;
    const base = isTaken ? new Base(store, original.ino).read() : undefined;
    const source = sourceFor(this.tools, current, theirs);
    if (current !== original) {
      releaseOriginal(this.tools, original, !isTaken);
      revision.detachTemporary(current.ino);
    }
    const reachable = rewriter.reachable(place);
    const isFree = !isTaken && (reachable === place || !store.lookup(reachable));
    const entry =
      isFree && !source.filledIn
        ? reachable
        : rewriter.freeConflictEntry(reachable, source.filledIn !== '' || undefined);
    recreate(this.tools, current.ino, place, entry, source, theirs);
    const particulars = { filledIn: source.filledIn, theirs, base };
    if (isTaken) recorder.recordCopy(current.ino, reachable, entry.name, particulars);
    else if (!this.isSilent || source.filledIn)
      recorder.recordRecreation(current.ino, reachable, entry.name, particulars);
  }

  adopt(found: Found, isEqual: boolean): void {
    const { revision } = this.tools;
    const { entry, original } = this.change;
    const current = this.change.current as CachedNode;
    revision.touch(entry);
    if (current !== original) {
      releaseOriginal(this.tools, original, true);
      return adoptNew(this.tools, current, found, mergedMode(this.tools, original, current, found), isEqual, original);
    }
    revision.cancelContent(original.ino);
    revision.bind(original.ino, found, isEqual);
    if (isEqual) revision.keepUntilDurable(original.ino, found);
    if (this.theirs.isMoved) this.#undoMove('moved');
    mergeMode(this.tools, original, current, found, this.change.place);
  }

  apply(found: Found): void {
    const { store, revision } = this.tools;
    const { entry, original, current, place, links } = this.change;
    const isSame = this.theirs.content === 'same';
    const isSuccessor = idOf(found) !== original.id;
    if (isSuccessor && links > 1) return this.#undoMove('replaced');
    if (isSuccessor) revision.touch(entry);
    if (isSuccessor || (isSame && found.state.dataVersion !== original.dataVersion))
      revision.bind(original.ino, found, isSame);
    if (!current) return this.#remove(found);
    if (this.theirs.isMoved && current !== original && original.liveness === 'unlinked')
      return canTakeOver(this.change, found) && store.isWhole(current)
        ? this.#overwrite(current, found)
        : this.recreate();
    if (this.theirs.isMoved) this.#undoMove('moved');
    mergeMode(this.tools, original, current, found, place);
    if (current !== original) carryAttributes(this.tools, original, current, found);
  }

  /** The file's entry, or that of the outermost folder that has been removed with it, under which a conflict can be listed. */
  #lastingEntry(): Entry {
    const { nodes } = this.tools.store;
    let { entry } = this.change;
    for (
      const seen = new Set<number>();
      nodes.find(entry.folder)?.liveness === 'unlinked' && !seen.has(entry.folder);
      entry = nodes.get(entry.folder).lastEntry
    )
      seen.add(entry.folder);
    return entry;
  }

  /** Our save follows their rename. The new name may be anywhere, so the save becomes an edit in place. */
  #overwrite(current: CachedNode, found: Found): void {
    const { store, revision, rewriter } = this.tools;
    const { ino } = current;
    const mode = mergedMode(this.tools, this.change.original, current, found);
    revision.revert(this.change.original.ino);
    revision.withdraw(ino);
    revision.bind(ino, found, true);
    const isNewMode = mode !== found.state.attributes.mode;
    store.oplog.append({
      kind: 'change',
      node: ino,
      changes: {
        size: 0,
        mtime: current.metadata.attributes.mtime,
        mode: isNewMode ? mode & PERMISSION_BITS : undefined,
      },
    });
    rewriter.appendContent(store.nodes.updateAttributes(ino, { mode }), 0);
  }

  #undoMove(how: string): void {
    const { store, remote, revision, recorder } = this.tools;
    const { entry, original } = this.change;
    const last = store.oplog
      .ofNode(original.ino)
      .flatMap(({ operation }) => entriesOf(operation))
      .at(-1);
    if (!last) return;
    revision.cancel(original.ino, ({ operation }) => entriesOf(operation).length > 0);
    const node = store.nodes.get(original.ino);
    const hidden = rightsHiddenByMove(store, entry.folder, last.folder);
    if (node.liveness === 'alive' && modeOf(node) & hidden) revision.setMode(node.ino, modeOf(node) & ~hidden);
    const there = remote.survey.occupant(last);
    if (!sameEntry(last, entry) && !(there && idOf(there) === original.id))
      recorder.record(
        'undone',
        original.ino,
        last,
        `${showName(entry.name)} did not get this name: it was ${how} on the server first`,
        { theirs: this.theirs.current },
      );
  }

  /** The file stays if the rename that was to replace it is undone, and must then be as the server has it. */
  #remove(found: Found): void {
    const { local, revision } = this.tools;
    const { original, links } = this.change;
    if (links === 1 && local.rowsOf(original.ino).some(setsOnlyAttributes))
      revision.cancel(original.ino, setsOnlyAttributes);
    this.#keepReplacementPrivate(found);
  }

  /** A file of the base that has been renamed over the original loses the rights that the server has taken from that. */
  #keepReplacementPrivate({ state }: Found): void {
    const { store, revision } = this.tools;
    const { original } = this.change;
    const replacement = this.#replacement();
    const taken = baseModeOf(original) & ~state.attributes.mode;
    store.nodes.update(original.ino, { baseMode: state.attributes.mode });
    if (!replacement || this.#losesItsMove(replacement)) return;
    const mode = limitMode(modeOf(replacement), ~taken);
    if (mode !== modeOf(replacement)) revision.setMode(replacement.ino, mode);
  }

  #losesItsMove({ ino }: CachedNode): boolean {
    const { local, remote } = this.tools;
    const change = local.changeOf(ino);
    const theirs = change && remote.theirs(change);
    return Boolean(theirs?.isMoved && decide(remote.ours(change as FileChange), theirs, false) === 'apply');
  }

  #replacement(): CachedNode | undefined {
    const { store, local } = this.tools;
    const { entry, original } = this.change;
    const node = store.nodes.find(store.entries.get(entry) ?? MISSING);
    const isMovedHere =
      node && isFile(modeOf(node)) && !local.creationOf(node.ino) && store.oplog.index.countOnNode(node.ino) > 0;
    return isMovedHere && node.ino !== original.ino && original.liveness === 'unlinked' ? node : undefined;
  }
}

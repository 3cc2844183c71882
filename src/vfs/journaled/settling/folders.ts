/** Settles what the oplog does to folders. Run it last, since what becomes of a folder depends on what is left in it. */
import { accessAclOf, narrowestMode } from '../../../base/acl.js';
import { isFolder, isSymlink } from '../../../base/attributes.js';
import type { Name } from '../../../base/names.js';
import { entriesOf, type Entry, type Operation, refOf, sameEntry } from '../../../journal/operations.js';
import { idOf } from '../../../journal/records.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, modeOf, ROOT_INO } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import { repositoryOf } from '../../cache/file-sets.js';
import { haveSameEntries } from '../conflicts/acl-limits.js';
import { limitMode, rightsHiddenBy, widestMode } from '../conflicts/exposure.js';
import { hasChangedAcl } from '../write/acl-writes.js';
import { hoistCreations } from '../conflicts/hoist-creations.js';
import { keepTheirAccess } from './merged-folders.js';
import { mergeMode, type Tools } from './versions.js';

const gives = ({ kind }: Operation): boolean => kind === 'create' || kind === 'link' || kind === 'rename';

export class FolderSettlement {
  readonly #tools: Tools;
  /** The folders that the operations need on the server. */
  readonly #used = new Set<number>();
  /** The folders that have been dealt with as gone. */
  readonly #restored = new Set<number>();
  /** By folder: the rights that its merging would give to the group and others. */
  readonly #exposures = new Map<number, number>();

  constructor(tools: Tools) {
    const { local, remote } = (this.#tools = tools);
    for (const { entry, rows } of local.names.values()) {
      const isGiven = rows.some(
        ({ operation }) => gives(operation) && refOf(entriesOf(operation).at(-1) as Entry) === refOf(entry),
      );
      // A folder that the server has replaced is merged with its replacement, so that any operation finds its names.
      if (isGiven || remote.survey.counterpart(entry.folder)) this.#used.add(entry.folder);
    }
  }

  run(): void {
    const { store, local, remote } = this.#tools;
    const folders = [...local.inos].map((ino) => store.nodes.get(ino)).filter((node) => isFolder(modeOf(node)));
    const removals = folders.flatMap(({ ino }) =>
      local.rowsOf(ino).filter(({ operation }) => operation.kind === 'remove'),
    );
    removals.sort((one, other) => one.id - other.id);
    this.#keepContentsOfMoved(removals);
    for (const row of removals) if (store.oplog.has(row.id)) this.#keepUnlessEmpty(row);
    for (const folder of folders) {
      const theirs = folder.baseMode || hasChangedAcl(folder.metadata) ? remote.survey.object(folder) : undefined;
      if (theirs) mergeMode(this.#tools, folder, folder, theirs, store.entryOf(folder.ino));
    }

    for (const folder of this.#used) this.#restoreIfGone(folder);
    for (const folder of new Set([...this.#used, ...this.#restored, ...folders.map(({ ino }) => ino)]))
      this.#keepPrivate(store.nodes.get(folder));
  }

  /** The server's move of a folder undoes its removal here, and that of all that was removed with it. */
  #keepContentsOfMoved(folderRemovals: OplogRow[]): void {
    const { local, revision } = this.#tools;
    const kept = new Set<number>();
    // A folder is removed after its subfolders, so backwards it comes ahead of them.
    for (const { operation } of folderRemovals.toReversed())
      if (operation.kind === 'remove' && (kept.has(operation.folder) || this.#isMovedThere(operation.node)))
        kept.add(operation.node);
    for (const ino of kept.size > 0 ? local.inos : []) {
      const first = local.rowsOf(ino).find(({ operation }) => entriesOf(operation).length > 0)?.operation;
      if (first?.kind === 'remove' && kept.has(first.folder)) revision.revert(ino);
    }
  }

  /** The entry that the folder had in the base, or at which it is created. */
  #firstEntryOf(folder: number): Entry | undefined {
    return this.#tools.local.rowsOf(folder).flatMap(({ operation }) => entriesOf(operation))[0];
  }

  #isMovedThere(folder: number): boolean {
    const { store, local, remote } = this.#tools;
    const entry = this.#firstEntryOf(folder);
    const theirs = local.creationOf(folder) ? undefined : remote.survey.object(store.nodes.get(folder));
    const occupant = entry && remote.survey.occupant(entry);
    return Boolean(theirs) && occupant !== undefined && (!occupant || idOf(occupant) !== store.nodes.get(folder).id);
  }

  #keepUnlessEmpty(row: OplogRow): void {
    const { store, local, remote, revision, recorder } = this.#tools;
    const { operation } = row;
    if (operation.kind !== 'remove') return;
    const folder = operation.node;
    const isEmptied = (name: Entry['name']): boolean =>
      local.names.get(refOf({ folder, name }))?.rows.some(({ id }) => store.oplog.get(id)) === true;
    const theirs = local.creationOf(folder) ? undefined : remote.survey.object(store.nodes.get(folder));
    const entry = this.#firstEntryOf(folder) ?? operation;
    const occupant = remote.survey.occupant(entry);
    // Both sides have removed it, and the server may have made another.
    if (theirs === null && !this.#used.has(folder)) return revision.revert(folder);
    if (!theirs || occupant === undefined) return;
    const isMoved = this.#isMovedThere(folder);
    if (!isMoved && remote.survey.namesIn(folder).every(isEmptied)) return;
    revision.revert(folder);
    if (repositoryOf(store, entry.folder)) return;
    if (!isMoved && this.#divertNewRepository(folder)) return;
    if (isMoved) recorder.record('undone', folder, entry, 'removed here, but moved on the server', { theirs });
    else recorder.record('kept', folder, entry, 'removed here, but added to on the server', { theirs });
  }

  /**
   * If a repository has been made in place of a folder that stays, gives it a conflict name, since two repositories must not
   * merge. Returns whether there is one.
   */
  #divertNewRepository(folder: number): boolean {
    const { store, remote, rewriter, recorder } = this.#tools;
    const ino = this.#successorOf(folder);
    const [creation] = store.oplog.ofNode(ino ?? MISSING);
    if (!ino || creation?.operation.kind !== 'create' || repositoryOf(store, ino)?.repository !== ino) return false;
    const entry = store.entryOf(ino);
    if (!sameEntry(creation.operation, entry) || !remote.survey.occupant({ folder, name: 'HEAD' as Name }))
      return false;
    recorder.recordCopy(ino, entry, rewriter.divert(creation, entry), {
      theirs: remote.survey.object(store.nodes.get(folder)),
    });
    return true;
  }

  /** What has the path of a folder that was removed here. */
  #successorOf(folder: number): number | undefined {
    const { nodes, entries } = this.#tools.store;
    const names: Name[] = [];
    let ino: number | undefined = folder;
    for (const seen = new Set<number>(); nodes.find(ino)?.liveness === 'unlinked' && !seen.has(ino);) {
      seen.add(ino);
      names.unshift(nodes.get(ino).lastEntry.name);
      ino = nodes.get(ino).lastEntry.folder;
    }
    for (const name of names) ino &&= entries.get({ folder: ino, name });
    return ino;
  }

  /** Creations go to the front of the oplog, so each folder is restored before the one above it. */
  #restoreIfGone(ino: number): void {
    const { store, local, remote, revision, rewriter, recorder } = this.#tools;
    for (let folder = ino; folder !== ROOT_INO && !this.#restored.has(folder);) {
      if (local.creationOf(folder) || remote.survey.object(store.nodes.get(folder)) !== null) break;
      revision.begin();
      const isReplaced = Boolean(remote.survey.counterpart(folder));
      const restored = rewriter.recreateFolder(folder);
      this.#restored.add(folder);
      if (restored.name !== restored.lastEntry.name || (!isReplaced && !repositoryOf(store, restored.lastEntry.folder)))
        recorder.recordFolder(folder, restored);
      const restoredIno = folder;
      folder = restored.lastEntry.folder;
      hoistCreations(store.oplog, store.oplog.ofNode(restoredIno)[0] as OplogRow, folder);
    }
  }

  /** A merged folder keeps the server's mode, so what we have put in it gives up the rights that our mode had withheld. */
  #keepPrivate(folder: CachedNode): void {
    const { store, remote, revision } = this.#tools;
    const theirs = remote.survey.counterpart(folder.ino);
    if (!theirs || folder.id !== 0) return;
    const exposed = this.#exposureOf(folder);
    for (const { ino } of exposed ? store.entries.list(folder.ino) : []) {
      const child = store.nodes.get(ino);
      const isOurs =
        store.oplog.ofNode(ino).some(({ operation }) => gives(operation)) && !remote.survey.counterpart(ino);
      if (isOurs && !isSymlink(modeOf(child)) && modeOf(child) & exposed)
        revision.setMode(ino, modeOf(child) & ~exposed);
    }
    keepTheirAccess(this.#tools, folder, theirs);
    const mode = limitMode(modeOf(folder), theirs.state.attributes.mode);
    const setsMode = store.oplog
      .ofNode(folder.ino)
      .some(({ operation }) => operation.kind === 'change' && operation.changes.mode !== undefined);
    if (setsMode && mode !== modeOf(folder)) revision.setMode(folder.ino, mode);
  }

  #exposureOf(folder: CachedNode): number {
    const { store, remote } = this.#tools;
    const theirs = folder.id === 0 ? remote.survey.counterpart(folder.ino) : undefined;
    const known = this.#exposures.get(folder.ino);
    if (!theirs || known !== undefined) return known ?? 0;
    this.#exposures.set(folder.ino, 0);
    const above = store.nodes.find(store.entryOf(folder.ino).folder);
    const [ourMode, theirMode] = haveSameEntries(accessAclOf(folder.metadata), accessAclOf(theirs.state))
      ? [modeOf(folder), theirs.state.attributes.mode]
      : [narrowestMode(folder.metadata), widestMode(theirs.state)];
    // The members of another group may be others to us.
    const hasOtherGroup = theirs.state.attributes.gid !== folder.metadata.attributes.gid;
    const entrants = theirMode | (hasOtherGroup && theirMode & 0o010 ? 0o001 : 0);
    const exposed = ~rightsHiddenBy(entrants) & (rightsHiddenBy(ourMode) | (above ? this.#exposureOf(above) : 0));
    this.#exposures.set(folder.ino, exposed);
    return exposed;
  }
}

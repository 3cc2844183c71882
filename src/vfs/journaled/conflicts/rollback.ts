import { isFile, isFolder } from '../../../base/attributes.js';
import { FsError } from '../../../base/errors.js';
import { showName } from '../../../base/names.js';
import { changesContent, entriesOf, sameEntry, subjectsOf } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { WHOLE_FILE } from '../../../store/extents.js';
import { modeOf, UNKNOWN_VERSION } from '../../../store/nodes.js';
import { type OplogRow, subjectOf } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import type { Merger } from '../../cache/merger.js';
import type { Writeback } from '../write/writeback.js';
import { Dependents } from './dependents.js';
import { leftoverRemovals } from './leftovers.js';
import { narrowModesAfter } from '../write/acl-writes.js';
import type { OplogRewriter } from './oplog-rewriter.js';

/** Discards work that the server refuses, when the user or the strict mode asks for that. */
export class Rollback {
  constructor(
    private readonly context: Context,
    private readonly merger: Merger,
    private readonly rewriter: OplogRewriter,
    private readonly writeback: Writeback,
  ) {}

  /** For a run of discards, which then read the oplog only once. */
  newDependents(): Dependents {
    return new Dependents(this.context.store, this.writeback.holds);
  }

  /** Whether some of the node's work is on its way to the server, and so cannot be discarded. */
  isInFlight(ino: number): boolean {
    return this.context.store.oplog.ofNode(ino).some(({ sequence }) => sequence !== null);
  }

  /**
   * Discards the node's unsent work, and undoes the operations that are held for it (write/holds.ts). For a folder that
   * was never created on the server, that includes its contents.
   */
  discard(ino: number, dependents = this.newDependents()): void {
    const { store } = this.context;
    if (this.isInFlight(ino))
      throw new FsError('EBUSY', 'it was being tried again, and the server has yet to answer: repeat this when it has');
    store.transaction(() => {
      const isWhole = this.#refusedPartOf(ino) === undefined;
      const spared = this.#movedOutOf(ino, dependents);
      const dropped = this.#discardedWith(ino, dependents);
      for (const moved of spared) this.#recreate(moved);
      const leftovers = leftoverRemovals(store, dropped);
      const removed = new Set(leftovers.map(({ node }) => node));
      for (const edited of new Set([...(isWhole ? [ino] : []), ...editedBy(dropped)])) {
        store.originals.drop(edited);
        // Keep the cached blocks for now. With its versions unknown, the node is replaced by the next record from the
        // controller. A removal needs the data version, so that node's blocks are dropped afterwards instead.
        if (removed.has(edited)) store.suspects.add(edited);
        else
          store.nodes.update(edited, {
            dataVersion: UNKNOWN_VERSION,
            foreignVersion: UNKNOWN_VERSION,
            serverCtime: 0n,
          });
      }
      for (const removal of leftovers) store.oplog.append(removal);
      // Recreating a file adds rechecks, which may name the folder that is being discarded.
      this.#drop(spared.length > 0 ? dependents.including(dropped) : dropped);
    });
    this.writeback.wake();
  }

  /** The files whose unsent bytes `discard` would drop. */
  filesDiscardedWith(ino: number, dependents = this.newDependents()): number[] {
    return [...editedBy(this.#discardedWith(ino, dependents))];
  }

  /** If only a link or changes of attributes were refused, the node's other work is kept. Returns what is not. */
  #refusedPartOf(ino: number): OplogRow[] | undefined {
    const own = this.context.store.oplog.ofNode(ino);
    const refused = own.filter(({ parkedErrno }) => parkedErrno !== null);
    const parked = refused[0]?.operation;
    if (parked && refused.every(changesOnlyAttributes)) return refused;
    if (parked?.kind !== 'link') return undefined;
    return own.filter(({ operation }) => entriesOf(operation).some((entry) => sameEntry(entry, parked)));
  }

  #discardedWith(ino: number, dependents: Dependents): OplogRow[] {
    const own = this.#refusedPartOf(ino) ?? this.context.store.oplog.ofNode(ino);
    const spared = new Set(this.#movedOutOf(ino, dependents));
    const all = dependents.including([...own, ...dependents.heldBehind(ino)]);
    return all.filter(({ operation }) => !spared.has(subjectOf(operation)));
  }

  /** What was created in a discarded folder and then moved out of it. It is recreated where it is now. */
  #movedOutOf(ino: number, dependents: Dependents): number[] {
    const { store } = this.context;
    if (this.#refusedPartOf(ino) || !isFolder(modeOf(store.nodes.get(ino)))) return [];
    const inside = store.subtree(ino);
    const made = [...createdBy(dependents.including(store.oplog.ofNode(ino)))];
    return made.filter((each) => !inside.has(each) && store.nodes.get(each).liveness === 'alive');
  }

  #recreate(ino: number): void {
    const { store } = this.context;
    if (!isFile(modeOf(store.nodes.get(ino))))
      throw new FsError(
        'EBUSY',
        `${showName(store.entryOf(ino).name)} was moved out of it, and would go too: copy that first, and remove it`,
      );
    this.rewriter.recreateFile(ino, false);
  }

  #drop(dropped: OplogRow[]): void {
    const { store, kernel } = this.context;
    const { oplog } = store;
    const uncreated = createdBy(dropped);
    for (const row of dropped) oplog.cancel(row);
    for (const row of dropped) narrowModesAfter(store, row);
    for (const entry of dropped.flatMap(({ operation }) => entriesOf(operation))) {
      if (!uncreated.has(entry.folder)) oplog.append({ kind: 'recheckEntry', ...entry });
    }
    for (const subject of new Set(dropped.flatMap(({ operation }) => subjectsOf(operation)))) {
      kernel.nodeChanged(subject, WHOLE_FILE);
      if (!uncreated.has(subject)) oplog.append({ kind: 'recheckNode', node: subject });
      else store.nodes.updateAttributes(subject, { nlink: 0 }, { liveness: 'unlinked' });
    }
    for (const entry of [...uncreated].flatMap((subject) => store.entries.entriesOf(subject)))
      this.merger.setEntry(entry, MISSING);
  }
}

function changesOnlyAttributes({ operation }: OplogRow): boolean {
  return operation.kind === 'setXattr' || (operation.kind === 'change' && !changesContent(operation));
}

function editedBy(operations: OplogRow[]): Set<number> {
  return new Set(operations.flatMap(({ operation }) => (changesContent(operation) ? subjectOf(operation) : [])));
}

function createdBy(operations: OplogRow[]): Set<number> {
  return new Set(operations.flatMap(({ operation }) => (operation.kind === 'create' ? operation.node : [])));
}

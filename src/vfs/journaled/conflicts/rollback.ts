import { isFile } from '../../../base/attributes.js';
import { FsError } from '../../../base/errors.js';
import { showName } from '../../../base/names.js';
import { changesContent, nodesOf, entriesOf, sameEntry, subjectsOf } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { WHOLE_FILE } from '../../../store/extents.js';
import { modeOf, UNKNOWN_VERSION } from '../../../store/nodes.js';
import { type OplogRow, subjectOf } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import type { Merger } from '../../cache/merger.js';
import type { Writeback } from '../write/writeback.js';
import type { OplogRewriter } from './oplog-rewriter.js';

/** Discards work that the server refuses, when the user or the strict mode asks for that. */
export class Rollback {
  constructor(
    private readonly context: Context,
    private readonly merger: Merger,
    private readonly rewriter: OplogRewriter,
    private readonly writeback: Writeback,
  ) {}

  /** Discards the node's unsent work. For a folder that was never created on the server, that includes its contents. */
  discard(ino: number): void {
    const { store } = this.context;
    const own = store.oplog.ofNode(ino);
    if (own.some(({ sequence }) => sequence !== null))
      throw new FsError('EBUSY', 'it is being tried again: repeat this in a moment');
    store.transaction(() => {
      const refused = own.filter(({ parkedErrno }) => parkedErrno !== null);
      const parked = refused[0]?.operation;
      // If only changes of attributes were refused, keep the writes that wait behind them.
      if (parked && refused.every(changesOnlyAttributes)) return this.#drop(refused);
      if (parked?.kind === 'link')
        return this.#drop(
          own.filter(({ operation }) => entriesOf(operation).some((entry) => sameEntry(entry, parked))),
        );
      this.#keepWhatMovedOut(ino);
      store.originals.drop(ino);
      // Keep the cached blocks for now. With its versions unknown, the node is replaced by the next record from the
      // controller.
      store.nodes.update(ino, { dataVersion: UNKNOWN_VERSION, foreignVersion: UNKNOWN_VERSION, serverCtime: 0n });
      this.#drop(this.#dependingOn(ino));
    });
    this.writeback.wake();
  }

  /** The files whose unsent bytes `discard` would drop. */
  filesDiscardedWith(ino: number): number[] {
    const refused = this.context.store.oplog.ofNode(ino).filter(({ parkedErrno }) => parkedErrno !== null);
    if (refused[0] && (refused.every(changesOnlyAttributes) || refused[0].operation.kind === 'link')) return [];
    const edits = this.#dependingOn(ino).filter(({ operation }) => changesContent(operation));
    return [...new Set(edits.map(({ operation }) => subjectOf(operation)))];
  }

  #dependingOn(ino: number): OplogRow[] {
    const uncreated = new Set<number>();
    return [...this.context.store.oplog.all()].filter(({ operation }) => {
      const depends = subjectOf(operation) === ino || nodesOf(operation).some((named) => uncreated.has(named));
      if (depends && operation.kind === 'create') uncreated.add(operation.node);
      return depends;
    });
  }

  /** Files that were created in the discarded folder and then moved out of it are recreated where they are now. */
  #keepWhatMovedOut(ino: number): void {
    const { store } = this.context;
    const inside = store.subtree(ino);
    for (const made of createdBy(this.#dependingOn(ino))) {
      const node = store.nodes.get(made);
      if (inside.has(made) || node.liveness !== 'alive') continue;
      if (!isFile(modeOf(node)))
        throw new FsError(
          'EBUSY',
          `${showName(store.entryOf(made).name)} was moved out of it, and would go too: copy that first, and remove it`,
        );
      this.rewriter.recreateFile(made, false);
    }
  }

  #drop(dropped: OplogRow[]): void {
    const { store, kernel } = this.context;
    const { oplog } = store;
    const uncreated = createdBy(dropped);
    for (const row of dropped) oplog.cancel(row);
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

function createdBy(operations: OplogRow[]): Set<number> {
  return new Set(operations.flatMap(({ operation }) => (operation.kind === 'create' ? operation.node : [])));
}

import { isFile } from '../../../base/attributes.js';
import { FsError } from '../../../base/errors.js';
import { showName } from '../../../base/names.js';
import { changesContent, nodesOf, placesOf, samePlace, subjectsOf } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { WHOLE_FILE } from '../../../store/extents.js';
import { modeOf } from '../../../store/nodes.js';
import { type Logged, subjectOf } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import { type Merger, UNKNOWN_VERSION } from '../../cache/merger.js';
import type { Outbox } from '../write/writeback.js';
import type { Rescue } from './oplog-rewriter.js';

/** Throws away work that the server refuses, when that is asked for. */
export class Discarder {
  constructor(
    private readonly context: Context,
    private readonly merger: Merger,
    private readonly rescue: Rescue,
    private readonly outbox: Outbox,
  ) {}

  /** The node's unsent work goes, and with a folder that never got there, all that is in it. */
  discard(ino: number): void {
    const { store } = this.context;
    const own = store.log.ofNode(ino);
    if (own.some(({ sequence }) => sequence !== null))
      throw new FsError('EBUSY', 'it is being tried again: repeat this in a moment');
    store.transaction(() => {
      const refused = own.filter(({ refusal }) => refusal !== null);
      const parked = refused[0]?.operation;
      // Writes that only wait behind a change of attributes are not in dispute.
      if (parked && refused.every(changesOnlyAttributes)) return this.#drop(refused);
      if (parked?.kind === 'link')
        return this.#drop(own.filter(({ operation }) => placesOf(operation).some((place) => samePlace(place, parked))));
      this.#keepWhatMovedOut(ino);
      // Until the server has spoken, what is here stays whole. Its word then replaces all of it.
      store.nodes.update(ino, { epoch: UNKNOWN_VERSION, foreignVersion: UNKNOWN_VERSION, serverCtime: 0n });
      this.#drop(this.#dependingOn(ino));
    });
    this.outbox.wake();
  }

  #dependingOn(ino: number): Logged[] {
    const uncreated = new Set<number>();
    return [...this.context.store.log.all()].filter(({ operation }) => {
      const depends = subjectOf(operation) === ino || nodesOf(operation).some((named) => uncreated.has(named));
      if (depends && operation.kind === 'create') uncreated.add(operation.node);
      return depends;
    });
  }

  #keepWhatMovedOut(ino: number): void {
    const { store } = this.context;
    const inside = store.subtree(ino);
    for (const made of createdBy(this.#dependingOn(ino))) {
      const node = store.nodes.get(made);
      if (inside.has(made) || node.fate !== 'alive') continue;
      if (!isFile(modeOf(node)))
        throw new FsError(
          'EBUSY',
          `${showName(store.placeOf(made).name)} was moved out of it, and would go too: copy that first, and remove it`,
        );
      this.rescue.recreateFile(made, false);
    }
  }

  #drop(dropped: Logged[]): void {
    const { store, kernel } = this.context;
    const { log } = store;
    const uncreated = createdBy(dropped);
    for (const logged of dropped) log.cancel(logged);
    for (const place of dropped.flatMap(({ operation }) => placesOf(operation))) {
      if (!uncreated.has(place.folder)) log.append({ kind: 'recheckEntry', ...place });
    }
    for (const subject of new Set(dropped.flatMap(({ operation }) => subjectsOf(operation)))) {
      kernel.nodeChanged(subject, WHOLE_FILE);
      if (!uncreated.has(subject)) log.append({ kind: 'recheckNode', node: subject });
      else store.nodes.updateAttributes(subject, { nlink: 0 }, { fate: 'unlinked' });
    }
    for (const place of [...uncreated].flatMap((subject) => store.entries.placesOf(subject)))
      this.merger.setEntry(place, MISSING);
  }
}

function changesOnlyAttributes({ operation }: Logged): boolean {
  return operation.kind === 'setXattr' || (operation.kind === 'change' && !changesContent(operation));
}

function createdBy(operations: Logged[]): Set<number> {
  return new Set(operations.flatMap(({ operation }) => (operation.kind === 'create' ? operation.node : [])));
}

/** Keeps what unsent work was based on from being merged away before the work has been settled. Call within a transaction. */
import { isFile } from '../../base/attributes.js';
import type { Entry } from '../../journal/operations.js';
import { idOf, type ObjectRecord } from '../../journal/records.js';
import { MISSING } from '../../store/entries.js';
import { type CachedNode, modeOf } from '../../store/nodes.js';
import type { Store } from '../../store/store.js';

export interface BaseListener {
  /** The server has taken a name from a file that has unsent work. */
  nameTaken(): void;
  /**
   * The server has changed the entry, or its file. Returns true if the cache must keep the old state for now, because
   * unsent work on other files builds on it. `change` is the same whenever the same change is reported.
   */
  mustHold(entry: Entry, change: { of: 'entry' | 'file'; to: number }): boolean;
}

export class BaseKeeper {
  constructor(
    private readonly store: Store,
    private readonly listener: () => BaseListener | undefined,
  ) {}

  /** A recheck makes the oplog name the file, and brings its record again once the work has been settled. */
  holdsFile(node: CachedNode, { state }: ObjectRecord): boolean {
    const { store } = this;
    if (store.oplog.index.changes === 0 || !isFile(modeOf(node)) || node.liveness !== 'alive') return false;
    const to = state?.dataVersion ?? -1;
    if (to === node.dataVersion || !this.listener()?.mustHold(store.entryOf(node.ino), { of: 'file', to }))
      return false;
    store.oplog.append({ kind: 'recheckNode', node: node.ino });
    return true;
  }

  holdsEntry(entry: Entry, object: ObjectRecord | undefined): boolean {
    const { store } = this;
    const before = store.oplog.index.changes === 0 ? undefined : store.lookup(entry);
    if (before === undefined) return false;
    const to = object ? idOf(object) : -1;
    if (to === (store.nodes.find(before)?.id ?? -1) || !this.listener()?.mustHold(entry, { of: 'entry', to }))
      return false;
    store.oplog.append({ kind: 'recheckEntry', ...entry });
    return true;
  }

  /** Unsent work on a file is judged by the name that the file had, so that name is kept if the server takes it. */
  noteBaseEntry(entry: Entry, ino: number | undefined): void {
    const { nodes, entries, oplog } = this.store;
    const old = oplog.index.changes === 0 ? undefined : nodes.find(entries.get(entry) ?? MISSING);
    if (!old || old.ino === ino || old.baseEntry || !isFile(modeOf(old)) || !oplog.index.countOnNode(old.ino)) return;
    // Nothing tells through which of several names a file was edited.
    if (old.metadata.attributes.nlink > 1) return;
    nodes.update(old.ino, { baseEntry: { folder: entry.folder, name: entry.name } });
    this.noteSkipped();
    this.listener()?.nameTaken();
  }

  /** Notes that a record was skipped for the sake of the oplog, so that `withdraw` knows to recheck the entries. */
  noteSkipped(): void {
    const { header, oplog } = this.store;
    if (header.fields.skippedThrough !== oplog.lastId) header.update({ skippedThrough: oplog.lastId });
  }
}

import { isFolder } from '../base/attributes.js';
import { FsError } from '../base/errors.js';
import { joinPath, type Name, showName, splitPath } from '../base/names.js';
import { nodesOf, placesOf, subjectsOf } from '../journal/operations.js';
import type { Conflict, ConflictKind } from '../store/conflicts.js';
import { MISSING } from '../store/entries.js';
import { WHOLE_FILE } from '../store/extents.js';
import { modeOf } from '../store/nodes.js';
import { subjectOf } from '../store/operation-log.js';
import type { Context } from './context.js';
import type { Caller, ListedEntry, Place } from './filesystem.js';
import { type Merger, UNKNOWN_VERSION } from './merger.js';
import type { Namespace } from './namespace.js';
import type { Outbox } from './outbox.js';
import type { Reader } from './reader.js';

export interface OpenConflict {
  number: number;
  kind: ConflictKind;
  /** From the root of the export. */
  path: Name;
  /** Where our version is, if it has a name of its own. */
  copyPath: Name | undefined;
  detail: string;
  timeMs: number;
  isNew: boolean;
}

interface Parts {
  reader: Reader;
  namespace: Namespace;
  merger: Merger;
  outbox: Outbox;
  user: Caller;
}

/** Shows conflicts to the user, and carries out their choice. */
export class ConflictDesk {
  readonly #context: Context;
  readonly #parts: Parts;

  constructor(context: Context, parts: Parts) {
    this.#context = context;
    this.#parts = parts;
  }

  list(): OpenConflict[] {
    return this.#open().map(({ number, kind, folder, name, copyName, detail, timeMs, reported }) => {
      const below = (last: Name): Name =>
        joinPath([...splitPath(this.#context.store.pathOf(folder) ?? ('?' as Name)), last]);
      return {
        number,
        kind,
        path: below(name),
        copyPath: copyName ? below(copyName) : undefined,
        detail,
        timeMs,
        isNew: !reported,
      };
    });
  }

  async resolve(number: number, keep: 'mine' | 'theirs'): Promise<void> {
    const conflict = this.#open().find((open) => open.number === number);
    if (!conflict) throw new FsError('ENOENT', `there is no conflict ${number}: "jcfs conflicts" lists them`);
    const { kind, folder, name, copyName, ino } = conflict;
    const [place, copy] = [
      { folder, name },
      { folder, name: copyName },
    ];
    if (kind === 'refused') return keep === 'mine' ? this.#retry(ino) : this.#discard(ino);
    if (kind === 'both') await (keep === 'mine' ? this.#replace(place, copy) : this.#removeAll(copy));
    else if (kind === 'restored' && keep === 'theirs')
      for (const own of this.#context.store.entries.placesOf(ino)) await this.#removeAll(own);
    else if (kind === 'kept' && keep === 'mine') await this.#removeAll(place);
    else if (kind === 'undone' && keep === 'mine')
      throw new FsError('EINVAL', 'that change was undone: make it again, and keep theirs to clear this');
    this.#context.store.conflicts.remove(number);
  }

  /** Those that the user has settled by hand, by removing or renaming our copy, are cleared on the way. */
  #open(): Conflict[] {
    const { store } = this.#context;
    const all = store.conflicts.all();
    const parked = new Set(all.length > 0 ? store.log.parked().map(({ operation }) => subjectOf(operation)) : []);
    const isOpen = ({ kind, ino, folder, name, copyName }: Conflict): boolean => {
      if (kind === 'refused') return parked.has(ino);
      if (!store.nodes.find(folder)) return false;
      if (kind === 'restored') return store.nodes.find(ino)?.fate === 'alive';
      if (kind === 'both') return store.lookup({ folder, name: copyName }) !== MISSING;
      return (
        kind === 'undone' || store.lookup({ folder, name }) !== MISSING || store.log.claims.onEntry({ folder, name })
      );
    };
    const open = all.filter(isOpen);
    for (const { number } of all.filter((conflict) => !open.includes(conflict))) store.conflicts.remove(number);
    return open;
  }

  async #replace(place: Place, copy: Place): Promise<void> {
    const { reader, namespace, user } = this.#parts;
    const { store, kernel } = this.#context;
    const nodes = [store.nodes.find(await reader.lookup(place)), store.nodes.find(await reader.lookup(copy))];
    const [theirs] = nodes;
    if (theirs && isFolder(modeOf(theirs))) {
      throw new FsError('EISDIR', `${showName(place.name)} is a folder on the server: move or remove it first`);
    }
    if (theirs && nodes[1] && isFolder(modeOf(nodes[1]))) await this.#removeAll(place);
    await namespace.rename(copy, place, true, user);
    for (const changed of [copy, place]) kernel.entryChanged(changed, true);
    for (const node of nodes) if (node) kernel.nodeChanged(node.ino);
  }

  async #removeAll(place: Place): Promise<void> {
    const { reader, namespace, user } = this.#parts;
    const { store, kernel } = this.#context;
    const node = store.nodes.find(await reader.lookup(place));
    if (!node) return;
    const children: ListedEntry[] = [];
    if (isFolder(modeOf(node))) await reader.list(node.ino, 2, (entry) => children.push(entry) > 0);
    for (const { name } of children) await this.#removeAll({ folder: node.ino, name });
    await namespace.remove(place, isFolder(modeOf(node)), user);
    kernel.entryChanged(place, true);
    kernel.nodeChanged(node.ino);
  }

  async #retry(ino: number): Promise<void> {
    const { outbox } = this.#parts;
    outbox.retryParked();
    if (!(await outbox.barrier()))
      throw new FsError('ENOTCONN', 'the server is out of reach; it is tried again when it is back');
    const errno = outbox.errnoOfNode(ino);
    if (errno !== undefined)
      throw new FsError('EIO', `the server still refuses it: ${FsError.fromErrno(errno).message}`);
  }

  /** Drops the node's unsent work, and with a folder that never got there, all that was to go into it. */
  #discard(ino: number): void {
    const { store, kernel } = this.#context;
    const { log, nodes } = store;
    const { merger, outbox } = this.#parts;
    if (log.ofNode(ino).some(({ sequence }) => sequence !== null))
      throw new FsError('EBUSY', 'it is being tried again: repeat this in a moment');
    store.transaction(() => {
      const uncreated = new Set<number>();
      const dropped = [...log.all()].filter(({ operation }) => {
        const drops = subjectOf(operation) === ino || nodesOf(operation).some((named) => uncreated.has(named));
        if (drops && operation.kind === 'create') uncreated.add(operation.node);
        return drops;
      });
      for (const logged of dropped) log.cancel(logged);
      for (const place of dropped.flatMap(({ operation }) => placesOf(operation))) {
        if (!uncreated.has(place.folder)) log.append({ kind: 'recheckEntry', ...place });
      }
      for (const subject of new Set(dropped.flatMap(({ operation }) => subjectsOf(operation)))) {
        if (uncreated.has(subject)) {
          for (const place of store.entries.placesOf(subject)) merger.setEntry(place, MISSING);
          nodes.updateAttributes(subject, { nlink: 0 }, { fate: 'unlinked' });
          continue;
        }
        // Until the server has spoken, what is here stays whole. Its word then replaces all of it.
        if (subject === ino) nodes.update(subject, { epoch: UNKNOWN_VERSION, foreignVersion: UNKNOWN_VERSION });
        kernel.nodeChanged(subject, WHOLE_FILE);
        log.append({ kind: 'recheckNode', node: subject });
      }
    });
    outbox.wake();
  }
}

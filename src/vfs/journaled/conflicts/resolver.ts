import { isFolder } from '../../../base/attributes.js';
import { FsError, hasCode } from '../../../base/errors.js';
import { joinPath, type Name, showName, splitPath } from '../../../base/names.js';
import { type Conflict, fullDetail } from '../../../store/conflicts.js';
import { MISSING } from '../../../store/entries.js';
import { modeOf } from '../../../store/nodes.js';
import { subjectOf } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import type { OpenConflict } from '../../cache/open-conflict.js';
import type { Caller, Entry } from '../../filesystem.js';
import type { Rollback } from './rollback.js';
import type { Evictor } from '../../cache/evictor.js';
import type { FileWriter } from '../write/file-writer.js';
import type { Namespace } from '../write/namespace.js';
import type { Writeback } from '../write/writeback.js';
import type { Reader } from '../read/reader.js';

interface Dependencies {
  reader: Reader;
  namespace: Namespace;
  writer: FileWriter;
  evictor: Evictor;
  rollback: Rollback;
  writeback: Writeback;
  user: Caller;
}

/** Lists the open conflicts, and resolves each as the user chooses. */
export class ConflictResolver {
  readonly #context: Context;
  readonly #parts: Dependencies;

  constructor(context: Context, parts: Dependencies) {
    this.#context = context;
    this.#parts = parts;
  }

  list(): OpenConflict[] {
    return this.#stillOpen(this.#context.store.conflicts.all()).map(
      ({ number, kind, folder, name, copyName, detail, filledIn, timeMs, reported }) => {
        const below = (last: Name): Name =>
          joinPath([...splitPath(this.#context.store.pathOf(folder) ?? ('?' as Name)), last]);
        return {
          number,
          kind,
          path: below(name),
          copyPath: copyName ? below(copyName) : undefined,
          detail: fullDetail(detail, filledIn),
          timeMs,
          isNew: !reported,
        };
      },
    );
  }

  async resolve(number: number, keep: 'mine' | 'theirs'): Promise<void> {
    const [conflict] = this.#stillOpen(this.#context.store.conflicts.withNumber(number));
    if (!conflict) throw new FsError('ENOENT', `there is no conflict ${number}: "jcfs conflicts" lists them`);
    const { kind, folder, name, copyName, ino } = conflict;
    const [entry, copy] = [
      { folder, name },
      { folder, name: copyName },
    ];
    if (kind === 'refused') return keep === 'mine' ? this.#retry(ino) : this.#parts.rollback.discard(ino);
    if (kind === 'undone' && keep === 'mine') {
      throw new FsError(
        'EINVAL',
        'that change was undone, and cannot be kept: clear this with --keep theirs, and make it again',
      );
    }
    if (kind === 'both') await (keep === 'mine' ? this.#replace(entry, copy) : this.#removeLocalVersion(copy));
    if (kind === 'kept' && keep === 'mine') await this.#removeServerVersion(entry);
    if (kind === 'restored' && keep === 'theirs')
      for (const own of this.#context.store.entries.entriesOf(ino)) await this.#removeLocalVersion(own);
    this.#context.store.conflicts.remove(number);
  }

  /**
   * Returns the conflicts that are still open, and deletes the others: for example, a conflict whose copy the user has
   * removed or renamed by hand.
   */
  #stillOpen(conflicts: Conflict[]): Conflict[] {
    const { store } = this.#context;
    const anyRefused = conflicts.some(({ kind }) => kind === 'refused');
    const parked = new Set(anyRefused ? store.oplog.parked().map(({ operation }) => subjectOf(operation)) : []);
    const isOpen = ({ kind, ino, folder, name, copyName }: Conflict): boolean => {
      if (kind === 'refused') return parked.has(ino);
      if (!store.nodes.find(folder)) return false;
      if (kind === 'restored') return store.nodes.find(ino)?.liveness === 'alive';
      if (kind === 'both') return store.lookup({ folder, name: copyName }) !== MISSING;
      return (
        kind === 'undone' ||
        store.lookup({ folder, name }) !== MISSING ||
        store.oplog.index.namesEntry({ folder, name })
      );
    };
    const open = new Set(conflicts.filter(isOpen));
    for (const conflict of conflicts) if (!open.has(conflict)) store.conflicts.remove(conflict.number);
    return [...open];
  }

  async #replace(entry: Entry, copy: Entry): Promise<void> {
    const { reader, namespace, user } = this.#parts;
    const { store, kernel } = this.#context;
    const nodes = [store.nodes.find(await reader.lookup(entry)), store.nodes.find(await reader.lookup(copy))];
    const [theirs] = nodes;
    if (theirs && isFolder(modeOf(theirs))) {
      throw new FsError('EISDIR', `${showName(entry.name)} is a folder on the server: move or remove it first`);
    }
    if (theirs && nodes[1] && isFolder(modeOf(nodes[1]))) await this.#remove(entry);
    await namespace.rename(copy, entry, true, user);
    for (const changed of [copy, entry]) kernel.entryChanged(changed, true);
    for (const node of nodes) if (node) kernel.nodeChanged(node.ino);
  }

  /** Removes what the server kept. Refuses if the last change to the file there is this cache's own, later work. */
  async #removeServerVersion(entry: Entry): Promise<void> {
    const { store } = this.#context;
    const node = store.nodes.find(await this.#parts.reader.lookup(entry));
    const isOwnWork = node && (node.version > node.foreignVersion || store.oplog.index.countOnNode(node.ino) > 0);
    if (isOwnWork && !isFolder(modeOf(node)))
      throw new FsError(
        'EBUSY',
        `${showName(entry.name)} has been changed here since: remove it by hand if it is to go`,
      );
    await this.#remove(entry);
  }

  /** Removes the local version and all below it. Refuses if anyone else may have changed one of its files. */
  async #removeLocalVersion(top: Entry): Promise<void> {
    const { reader } = this.#parts;
    const entries = [top];
    for (const entry of entries) {
      const node = this.#context.store.nodes.find(await reader.lookup(entry));
      if (node && isFolder(modeOf(node)))
        await reader.list(node.ino, 2, ({ name }) => entries.push({ folder: node.ino, name }) > 0);
      else if (node && node.foreignVersion !== 0) {
        throw new FsError(
          'EBUSY',
          `someone else may have changed ${showName(entry.name)} since: remove by hand what is to go`,
        );
      }
    }
    for (const entry of entries.reverse()) await this.#remove(entry);
  }

  async #remove(entry: Entry): Promise<void> {
    const { reader, namespace, user } = this.#parts;
    const { store, kernel } = this.#context;
    const node = store.nodes.find(await reader.lookup(entry));
    if (!node) return;
    await namespace.remove(entry, isFolder(modeOf(node)), user).catch((error: unknown) => {
      throw hasCode(error, 'ENOTEMPTY')
        ? new FsError('ENOTEMPTY', `${showName(entry.name)} holds the work of others: remove it by hand if it is to go`)
        : error;
    });
    kernel.entryChanged(entry, true);
    kernel.nodeChanged(node.ino);
  }

  async #retry(ino: number): Promise<void> {
    const { writeback } = this.#parts;
    writeback.retryParked();
    if (!(await writeback.barrier()))
      throw new FsError('ENOTCONN', 'the server is out of reach; it is tried again when it is back');
    const errno = writeback.errnoOfNode(ino);
    if (errno !== undefined)
      throw new FsError('EIO', `the server still refuses it: ${FsError.fromErrno(errno).message}`);
  }
}

import { isFolder } from '../../../base/attributes.js';
import { FsError, hasCode } from '../../../base/errors.js';
import { joinPath, type Name, showName, splitPath } from '../../../base/names.js';
import type { Conflict, ConflictKind } from '../../../store/conflicts.js';
import { MISSING } from '../../../store/entries.js';
import { modeOf } from '../../../store/nodes.js';
import { subjectOf } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import type { Caller, Place } from '../../filesystem.js';
import type { Discarder } from './rollback.js';
import type { Namespace } from '../write/namespace.js';
import type { Outbox } from '../write/writeback.js';
import type { Reader } from '../read/reader.js';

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
  discarder: Discarder;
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
    return this.#stillOpen(this.#context.store.conflicts.all()).map(
      ({ number, kind, folder, name, copyName, detail, timeMs, reported }) => {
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
      },
    );
  }

  async resolve(number: number, keep: 'mine' | 'theirs'): Promise<void> {
    const [conflict] = this.#stillOpen(this.#context.store.conflicts.withNumber(number));
    if (!conflict) throw new FsError('ENOENT', `there is no conflict ${number}: "jcfs conflicts" lists them`);
    const { kind, folder, name, copyName, ino } = conflict;
    const [place, copy] = [
      { folder, name },
      { folder, name: copyName },
    ];
    if (kind === 'refused') return keep === 'mine' ? this.#retry(ino) : this.#parts.discarder.discard(ino);
    if (kind === 'undone' && keep === 'mine') {
      throw new FsError(
        'EINVAL',
        'that change was undone, and cannot be kept: clear this with --keep theirs, and make it again',
      );
    }
    if (kind === 'both') await (keep === 'mine' ? this.#replace(place, copy) : this.#removeOurs(copy));
    if (kind === 'kept' && keep === 'mine') await this.#remove(place);
    if (kind === 'restored' && keep === 'theirs')
      for (const own of this.#context.store.entries.placesOf(ino)) await this.#removeOurs(own);
    this.#context.store.conflicts.remove(number);
  }

  /** Those that the user has settled by hand, by removing or renaming our copy, are cleared on the way. */
  #stillOpen(conflicts: Conflict[]): Conflict[] {
    const { store } = this.#context;
    const anyRefused = conflicts.some(({ kind }) => kind === 'refused');
    const parked = new Set(anyRefused ? store.log.parked().map(({ operation }) => subjectOf(operation)) : []);
    const isOpen = ({ kind, ino, folder, name, copyName }: Conflict): boolean => {
      if (kind === 'refused') return parked.has(ino);
      if (!store.nodes.find(folder)) return false;
      if (kind === 'restored') return store.nodes.find(ino)?.fate === 'alive';
      if (kind === 'both') return store.lookup({ folder, name: copyName }) !== MISSING;
      return (
        kind === 'undone' || store.lookup({ folder, name }) !== MISSING || store.log.claims.onEntry({ folder, name })
      );
    };
    const open = new Set(conflicts.filter(isOpen));
    for (const conflict of conflicts) if (!open.has(conflict)) store.conflicts.remove(conflict.number);
    return [...open];
  }

  async #replace(place: Place, copy: Place): Promise<void> {
    const { reader, namespace, user } = this.#parts;
    const { store, kernel } = this.#context;
    const nodes = [store.nodes.find(await reader.lookup(place)), store.nodes.find(await reader.lookup(copy))];
    const [theirs] = nodes;
    if (theirs && isFolder(modeOf(theirs))) {
      throw new FsError('EISDIR', `${showName(place.name)} is a folder on the server: move or remove it first`);
    }
    if (theirs && nodes[1] && isFolder(modeOf(nodes[1]))) await this.#remove(place);
    await namespace.rename(copy, place, true, user);
    for (const changed of [copy, place]) kernel.entryChanged(changed, true);
    for (const node of nodes) if (node) kernel.nodeChanged(node.ino);
  }

  /** Nobody else's work goes with it. */
  async #removeOurs(top: Place): Promise<void> {
    const { reader } = this.#parts;
    const places = [top];
    for (const place of places) {
      const node = this.#context.store.nodes.find(await reader.lookup(place));
      if (node && isFolder(modeOf(node)))
        await reader.list(node.ino, 2, ({ name }) => places.push({ folder: node.ino, name }) > 0);
      else if (node && node.foreignVersion !== 0) {
        throw new FsError(
          'EBUSY',
          `someone else may have changed ${showName(place.name)} since: remove by hand what is to go`,
        );
      }
    }
    for (const place of places.reverse()) await this.#remove(place);
  }

  async #remove(place: Place): Promise<void> {
    const { reader, namespace, user } = this.#parts;
    const { store, kernel } = this.#context;
    const node = store.nodes.find(await reader.lookup(place));
    if (!node) return;
    await namespace.remove(place, isFolder(modeOf(node)), user).catch((error: unknown) => {
      throw hasCode(error, 'ENOTEMPTY')
        ? new FsError('ENOTEMPTY', `${showName(place.name)} holds the work of others: remove it by hand if it is to go`)
        : error;
    });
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
}

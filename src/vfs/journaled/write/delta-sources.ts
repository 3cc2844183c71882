/**
 * Says which files a file's new bytes may have come from, and reads what the server should have of them. Every answer is
 * a guess: the controller checks the result.
 */
import { LRUCache } from 'lru-cache';
import { isFile } from '../../../base/attributes.js';
import { KiB, type Range } from '../../../base/bytes.js';
import { basisOf } from '../../../store/owners.js';
import { type Extent, NEVER_SHIPPED } from '../../../store/extents.js';
import { modeOf, sizeOf } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import type { Run } from './find-copies.js';

/** A smaller file is sent sooner than it is compared. */
export const MIN_FILE_BYTES = 32 * KiB;
const MAX_SIBLINGS = 4;

/** A file that is its own source stands for its basis. `shift` is an offset in the file, less that in the source. */
export interface Source {
  ino: number;
  shift: number;
}

export class DeltaSources {
  readonly #store: Store;
  readonly #copiedFrom = new LRUCache<number, Source>({ max: 4096 });
  readonly #readBefore = new LRUCache<number, number>({ max: 4096 });
  /** For an unlinked file: the id of the last shipped operation that removed one of its names. */
  readonly #removals = new LRUCache<number, number>({ max: 1024 });
  #lastRead: number | undefined;

  constructor(store: Store) {
    this.#store = store;
  }

  noteCopy(ino: number, source: Source): void {
    this.#copiedFrom.set(ino, source);
  }

  noteRead(ino: number, range: Range): void {
    if (range.end > MIN_FILE_BYTES) this.#lastRead = ino;
  }

  noteWrite(ino: number, range: Range): void {
    if (range.start <= MIN_FILE_BYTES && range.end > MIN_FILE_BYTES) this.#readBefore.set(ino, this.#lastRead);
  }

  noteShipped({ id, operation }: OplogRow): void {
    const removed = operation.kind === 'remove' ? operation.node : operation.kind === 'rename' && operation.replaced;
    if (removed) this.#removals.set(removed, id);
  }

  /** The file that this one was copied from, and those whose name it is taking. */
  likely(ino: number): Source[] {
    const { oplog, bases } = this.#store;
    const replaced = oplog
      .ofNode(ino)
      .flatMap(({ operation }) => (operation.kind === 'rename' && operation.replaced) || []);
    const copied = this.#copiedFrom.get(ino);
    return [...(copied ? [copied] : []), ...unshifted([...replaced, ...bases.formerFilesOf(ino)])];
  }

  /** For a save whose rename is yet to come. The kernel may have answered the program's reads without asking. */
  possible(ino: number): Source[] {
    const { folder, name } = this.#store.entryOf(ino);
    const siblings = this.#store.entries.largeFilesIn(folder, MIN_FILE_BYTES).filter((sibling) => sibling.ino !== ino);
    const namesakes = siblings.filter((sibling) => name.includes(sibling.name) || sibling.name.includes(name));
    const read = this.#readBefore.get(ino);
    const inos = [...namesakes, ...siblings].slice(0, MAX_SIBLINGS).map((sibling) => sibling.ino);
    return unshifted(read === undefined ? inos : [read, ...inos]);
  }

  /** Whether the server will have the file when it applies the operation with that id. */
  isOnServer(ino: number, operationId: number): boolean {
    const node = this.#store.nodes.find(ino);
    if (!node || !isFile(modeOf(node)) || sizeOf(node) < MIN_FILE_BYTES) return false;
    if (node.liveness !== 'unlinked') return node.liveness === 'alive';
    return this.#store.oplog.index.countOnNode(ino) > 0 && operationId < (this.#removals.get(ino) ?? Infinity);
  }

  /** Whose extents hold the source's bytes. Those of an unlinked file become its basis once no program needs them. */
  ownerOf(source: number, target: number): number {
    const { nodes, extents } = this.#store;
    const isRetired = nodes.get(source).liveness === 'unlinked' && extents.endOf(source) === 0;
    return source === target || isRetired ? basisOf(source) : source;
  }

  /** The cached parts of the range that reach the server before the operation with that id. */
  read(owner: number, { start, end }: Range, operationId: number): Run[] {
    const { extents, oplog } = this.#store;
    const isShipped = ({ operation: id }: Extent): boolean => {
      const row = id === null ? undefined : oplog.get(id);
      return id !== NEVER_SHIPPED && (!row || (row.sequence !== null && row.id < operationId));
    };
    const range = { start: Math.max(0, start), end };
    const groups: Extent[][] = [];
    for (const extent of extents.overlapping(owner, range)) {
      if (!isShipped(extent) || !extents.isIntact(extent)) continue;
      const group = groups.at(-1);
      if (group?.at(-1)?.end === extent.start) group.push(extent);
      else groups.push([extent]);
    }
    return groups.map((held) => {
      const span = {
        start: Math.max(range.start, (held[0] as Extent).start),
        end: Math.min(range.end, (held.at(-1) as Extent).end),
      };
      return { start: span.start, bytes: extents.read(owner, span, held) };
    });
  }
}

const unshifted = (inos: number[]): Source[] => [...new Set(inos)].map((ino) => ({ ino, shift: 0 }));

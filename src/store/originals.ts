/**
 * The originals of a file: the bytes that the server has, and that unsent work has overwritten, cut off or removed.
 * With the file's other cached bytes they make up the *base* of that work, which can so be compared with the server's
 * file by content. They may be evicted, and the base is then only partly known.
 */
import type { Range } from '../base/bytes.js';
import type { Database } from '../base/database.js';
import type { Operation } from '../journal/operations.js';
import { type Extent, type Extents, NEVER_SHIPPED, WHOLE_FILE } from './extents.js';
import { type CachedNode, type Nodes, serverSizeOf } from './nodes.js';
import type { Oplog } from './oplog.js';
import { originalsOf } from './owners.js';

export class Originals {
  readonly #nodes: Nodes;
  readonly #extents: Extents;
  readonly #oplog: Oplog;
  /** The files that may have originals. Every record and every acknowledgement asks, and mostly there are none. */
  #inos = new Set<number>();

  constructor(database: Database, nodes: Nodes, extents: Extents, oplog: Oplog) {
    this.#nodes = nodes;
    this.#extents = extents;
    this.#oplog = oplog;
    const load = (): unknown => (this.#inos = new Set(extents.filesIn(originalsOf)));
    load();
    database.onRollback(load);
  }

  /** Call it just before the range is cut from the file, since it may take those bytes away. */
  keep(node: CachedNode, { start, end }: Range): void {
    const { ino } = node;
    // Such a file has been emptied, so all that it holds is newer.
    if (node.isBasisOriginal) return;
    for (const gap of this.#extents.gaps(originalsOf(ino), { start, end: Math.min(end, serverSizeOf(node)) })) {
      for (const extent of this.#extents.overlapping(ino, gap)) {
        const sent = { start: Math.max(gap.start, extent.start), end: Math.min(gap.end, this.sentPartOf(extent).end) };
        if (sent.start >= sent.end) continue;
        this.#inos.add(ino);
        this.#extents.transfer(ino, sent, originalsOf(ino));
      }
    }
  }

  /** The part of an extent that no unsent write needs. A small append shares its extent with the bytes before it. */
  sentPartOf({ ino, start, end, operation: id }: Extent): Range {
    if (id === NEVER_SHIPPED) return { start, end: start };
    const unsent = id === null ? undefined : this.#oplog.get(id)?.operation;
    if (!unsent) return { start, end };
    if (unsent.kind !== 'write' || unsent.offset <= start) return { start, end: start };
    const writes = this.#oplog.ofNode(ino).flatMap(({ operation }) => (operation.kind === 'write' ? operation : []));
    const firstNeeded = writes.reduce(
      (least, { offset, length }) => (offset + length > start ? Math.min(least, offset) : least),
      end,
    );
    return { start, end: Math.max(start, firstNeeded) };
  }

  /** The server has applied the operation, so what that replaced is no longer part of the base. */
  noteApplied(operation: Operation): void {
    if (operation.kind === 'write')
      this.drop(operation.node, { start: operation.offset, end: operation.offset + operation.length });
    else if (operation.kind === 'change' && operation.changes.size !== undefined)
      this.drop(operation.node, { ...WHOLE_FILE, start: operation.changes.size });
    else if (operation.kind === 'create') this.drop(operation.node);
  }

  drop(ino: number, range = WHOLE_FILE): void {
    if (this.#nodes.find(ino)?.isBasisOriginal) this.#nodes.update(ino, { isBasisOriginal: false });
    if (!this.#inos.has(ino)) return;
    this.#extents.cut(originalsOf(ino), range);
    if (range === WHOLE_FILE) this.#inos.delete(ino);
  }
}

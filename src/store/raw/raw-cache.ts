/** Reads the rows of a cache from raw pages: of any released format, damaged or not, and without changing a byte. */
import { existsSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import { entryRef, isFileName, nameFromBytes } from '../../base/names.js';
import { fileBytes, rootPagesOf } from '../../base/sqlite/files.js';
import { readRedoLog, REDO_SUFFIX, type RedoContents } from '../../base/sqlite/redo-log.js';
import { type Identity, parseIdentity } from '../../journal/identity.js';
import { changesNothing, type Entry, type Operation, operationLayout } from '../../journal/operations.js';
import { BULK_FORMAT, BULK_SUFFIX } from '../bulk/bulk-file.js';
import { unseal } from '../damage.js';
import { hashOfName } from '../entries.js';
import type { Extent } from '../extents.js';
import { cacheFormat } from '../format.js';
import { type CachedNode, decodeBody } from '../nodes.js';
import { Btree, type Cell, type Value } from './btree.js';
import { Pages } from './pages.js';
import { RawTail, TAIL_BLOCK } from './raw-tail.js';
import { RedoneTables } from './redone-tables.js';
import { unlessInvalid } from './unless-invalid.js';

const SCHEMA_ROOT_PAGE = 1;
const USER_VERSION_OFFSET = 60;
const FIRST_FORMAT_WITH_TAIL = 5;

export type RawNode = Pick<CachedNode, 'metadata' | 'lastEntry' | 'backingId'> & { isUnlinked: boolean };

export interface RawOperation {
  id: number;
  /** The inode that the operation acts on, or 0. */
  node: number;
  /** Undefined if the row is damaged, and only the index tells of it. */
  operation: Operation | undefined;
}

const isCount = (value: Value | undefined): value is number => Number.isSafeInteger(value) && (value as number) >= 0;

const operationIn = (body: Value | undefined): Operation | undefined =>
  unlessInvalid(() => unseal(operationLayout, body as Buffer));

type RawEntry = Entry & { ino: number };

/** `order` gives the positions of the folder, the hash, the name and the inode number. */
function entryIn(values: Value[], order: number[]): RawEntry | undefined {
  const [folder, hash, bytes, ino] = order.map((position) => values[position]);
  const name = Buffer.isBuffer(bytes) ? nameFromBytes(bytes) : undefined;
  const isSound = name && isFileName(name) && hashOfName(name) === hash && isCount(folder) && isCount(ino);
  return isSound ? { folder, name, ino } : undefined;
}

/** A damaged rowid can give one row the id of another, and nothing tells which of the two is the right one. */
function findRows(cells: Iterable<Cell>, ids: ReadonlySet<number>): (id: number) => Value[] | undefined {
  const found = new Map<number, Cell | undefined>();
  for (const cell of cells) if (ids.has(cell.rowid)) found.set(cell.rowid, found.has(cell.rowid) ? undefined : cell);
  return (id) => found.get(id)?.values();
}

export class RawCache {
  readonly #pages: Pages;
  readonly #trees = new Map<string, Btree>();
  readonly #bulkPath: string;
  readonly #redo: Pick<RedoContents, 'entries' | 'lost'>;
  readonly #redone: RedoneTables;
  readonly #tail: RawTail;
  #bulkPages: Pages | undefined;
  readonly #hasLostTail: boolean;
  #nodeCells: Map<number, Cell | undefined> | undefined;

  /** `lock` gets the file's descriptor before anything is read. Without a lock, a running mount can tear the reads. */
  constructor(path: string, lock?: (fd: number) => void) {
    const format = cacheFormat();
    this.#pages = new Pages(path, format.pageBytes, lock);
    const schema = new Btree(this.#pages, SCHEMA_ROOT_PAGE);
    const roots = new Map<string, number>();
    for (const cell of schema.cells()) {
      const [, name, , root] = cell.values() ?? [];
      if (typeof name === 'string' && isCount(root) && root > 0 && root <= this.#pages.count) roots.set(name, root);
    }
    // SQLite gives out root pages in order, so the scripts tell where the tables of a damaged schema begin.
    const expected = rootPagesOf(format);
    const isVacuumed = [...expected].filter(([name, root]) => (roots.get(name) ?? root) !== root).length > 1;
    for (const [name, root] of isVacuumed ? roots : expected) this.#trees.set(name, new Btree(this.#pages, root));
    this.#bulkPath = path + BULK_SUFFIX;
    const storedCells = (name: string): Iterable<Cell> => this.#trees.get(name)?.cells() ?? [];
    const hasLog = fileBytes(path + REDO_SUFFIX) > 0;
    const [tokenRow] = hasLog ? storedCells('redo') : [];
    const token = tokenRow?.values()?.[0];
    this.#redo = isCount(token) ? readRedoLog(path, token) : { entries: [], lost: Number(hasLog) };
    this.#redone = new RedoneTables(format, this.#redo.entries, storedCells);
    // An older format has another table, or none, where this one has the tail.
    const hasTail =
      roots.has('tail') || (this.#pages.get(1)?.readUInt32BE(USER_VERSION_OFFSET) ?? 0) >= FIRST_FORMAT_WITH_TAIL;
    this.#tail = new RawTail(hasTail ? this.#cells('tail') : []);
    this.#hasLostTail = this.#tail.isDamaged || (hasTail && this.isDamaged('tail'));
  }

  /** The version in the file's header, if it is one that this jcfs does not know. */
  get newerFormat(): number | undefined {
    const version = this.#pages.get(1)?.readUInt32BE(USER_VERSION_OFFSET) ?? 0;
    return version > cacheFormat().migrations.length ? version : undefined;
  }

  /** How many of the latest transactions are lost to damage in the WAL or the redo log. */
  get lostCommits(): number {
    return this.#pages.lostCommits + this.#redo.lost + Number(this.#hasLostTail);
  }

  /** Undefined if the cache has never been connected. */
  get identity(): Identity | undefined {
    const [row] = this.#cells('cache');
    return unlessInvalid(() => parseIdentity(String(row?.values()?.[1])));
  }

  /** Whether the cache has surely never been connected. A damaged one may lack its identity too. */
  get isBlank(): boolean {
    const [row] = this.#cells('cache');
    return row?.values()?.[1] === '' && this.lostCommits === 0;
  }

  /** Whether reading the table or index has met damage so far. */
  isDamaged(name: string): boolean {
    return (this.#trees.get(name)?.isDamaged ?? true) || this.#redone.isDamaged(name);
  }

  /** The changes in the oplog, in order. Its index names the node of each one whose row is damaged. */
  unsent(): RawOperation[] {
    const found = new Map<number, RawOperation>();
    for (const cell of this.#cells('operations_by_node')) {
      const [node, id] = cell.values() ?? [];
      if (isCount(node) && typeof id === 'number') found.set(id, { id, node, operation: undefined });
    }
    for (const { rowid: id, values } of this.#cells('operations')) {
      const [, column, , , body] = values() ?? [];
      const operation = operationIn(body);
      const node = operation && 'node' in operation ? operation.node : (found.get(id)?.node ?? Number(column ?? 0));
      found.set(id, { id, node, operation: operation && this.#tail.extend(id, operation) });
    }
    return [...found.values()]
      .filter(({ operation }) => !operation || !changesNothing(operation))
      .sort((one, other) => one.id - other.id);
  }

  /** The changes that the server has applied, and may not have on its disk. */
  unflushed(): RawOperation[] {
    return [...this.#cells('retained')].flatMap(({ values }) => {
      const [, id, body] = values() ?? [];
      const operation = operationIn(body);
      const isChange = operation && 'node' in operation && !changesNothing(operation);
      return isChange && typeof id === 'number' ? { id, node: operation.node, operation } : [];
    });
  }

  /** The inode numbers of all nodes whose rows can be found. */
  inos(): Iterable<number> {
    return this.#cellsOfNodes().keys();
  }

  node(ino: number): RawNode | undefined {
    const [, , backingId, liveness, , , , body] = this.#cellsOfNodes().get(ino)?.values() ?? [];
    const decoded = unlessInvalid(() => decodeBody(body as Buffer, false));
    return (
      decoded && {
        ...decoded,
        metadata: this.#tail.metadataOf(ino, decoded.metadata),
        backingId: String(backingId),
        isUnlinked: liveness === 'unlinked',
      }
    );
  }

  /** The table and its index each hold every entry, and no checksum covers an entry's numbers. So the two are compared. */
  entries(): RawEntry[] {
    const read = (tree: string, order: number[]): Map<string, RawEntry> => {
      const entries = Array.from(this.#cells(tree), (cell) => entryIn(cell.values() ?? [], order) ?? []).flat();
      return new Map(entries.map((entry) => [entryRef(entry.folder, entry.name), entry]));
    };
    const [table, index] = [read('entries', [0, 1, 2, 3]), read('entries_by_node', [1, 2, 3, 0])];
    const hasGaps = this.isDamaged('entries') || this.isDamaged('entries_by_node');
    return [...new Map([...table, ...index])].flatMap(([ref, entry]) => {
      const [one, other] = [table.get(ref), index.get(ref)];
      return (one && other ? one.ino === other.ino : hasGaps) ? entry : [];
    });
  }

  *extents(): Generator<Extent> {
    for (const cell of this.#cells('extents')) {
      const [ino, start, end, block, operation] = cell.values() ?? [];
      if (isCount(ino) && isCount(start) && isCount(end) && start < end && (block === null || isCount(block)))
        yield { ino, start, end, block, operation: typeof operation === 'number' ? operation : null };
    }
    yield* this.#tail.extents();
  }

  /** Finds the blocks, and returns a function that reads one. That gives undefined for a missing or damaged block. */
  blockReader(ids: ReadonlySet<number>): (id: number) => Buffer | undefined {
    const stored = findRows(this.#trees.get('blocks')?.cells() ?? [], ids);
    const bulk = findRows(this.#bulkCells(), ids);
    const loggedRows = new Map(this.#redone.addedRows('blocks').map((row) => [row[0], row]));
    const loggedBulk = new Map(this.#redo.entries.flatMap((entry) => ('id' in entry ? [[entry.id, entry.data]] : [])));
    return (id) => {
      if (id === TAIL_BLOCK) return this.#tail.data;
      const [, crc, inline] = loggedRows.get(id) ?? stored(id) ?? [];
      const data = Buffer.isBuffer(inline) && inline.length === 0 ? (loggedBulk.get(id) ?? bulk(id)?.[1]) : inline;
      return Buffer.isBuffer(data) && crc32(data) === crc ? data : undefined;
    };
  }

  close(): void {
    this.#pages.close();
    this.#bulkPages?.close();
    this.#redone.close();
  }

  #cells(name: string): Iterable<Cell> {
    return this.#redone.cells(name);
  }

  #bulkCells(): Iterable<Cell> {
    if (!existsSync(this.#bulkPath)) return [];
    this.#bulkPages ??= new Pages(this.#bulkPath, BULK_FORMAT.pageBytes);
    return new Btree(this.#bulkPages, rootPagesOf(BULK_FORMAT).get('bulk') as number).cells();
  }

  /** A damaged rowid can give one node the number of another. Neither row is used then. */
  #cellsOfNodes(): Map<number, Cell | undefined> {
    if (this.#nodeCells) return this.#nodeCells;
    const cells = (this.#nodeCells = new Map<number, Cell | undefined>());
    for (const cell of this.#cells('nodes')) cells.set(cell.rowid, cells.has(cell.rowid) ? undefined : cell);
    return cells;
  }
}

import { LRUCache } from 'lru-cache';
import type { Attributes } from '../base/attributes.js';
import { KiB, type Range } from '../base/bytes.js';
import type { Clock } from '../base/clock.js';
import type { Database, Statement } from '../base/database.js';
import { FsError } from '../base/errors.js';
import { flag, i64, struct, trailing, u32, u53, type ValueOf } from '../base/layout.js';
import { entryLayout } from '../journal/operations.js';
import { metadataLayout } from '../journal/records.js';
import { seal, unseal } from './damage.js';
import type { Header } from './header.js';
import { BAND } from './owners.js';
import type { ShownTimes } from './shown-times.js';

export const ROOT_INO = 1;

/** The column `body`. It is a stored format: a new field goes at the end, as `trailing`, with a new schema script. */
const bodyLayout = struct({
  /** Holds the server's user and group ids, unmapped. Unsent changes are already applied. */
  metadata: metadataLayout,
  /** The three versions are explained in journal/records.ts. Without a journal, the cache counts `version` itself. */
  version: u53,
  foreignVersion: u53,
  dataVersion: u53,
  /** The server's ctime when the cached bytes were last known to be current. A resync can compare nothing else. */
  serverCtime: i64,
  /**
   * The inode generation. It goes up when a removed folder comes back, since the kernel never revives a dead folder.
   */
  generation: u32,
  /** An entry that the node has had. Once the node has no name, this is the entry that it lost last. */
  lastEntry: entryLayout,
  /** The folder's whole listing is cached, so a name without an entry does not exist. */
  listed: flag,
  /** The server's mtime at `serverCtime`. */
  serverMtime: trailing(i64),
  /** The server's size at `serverCtime`. */
  serverSize: trailing(u53),
  /** The file's basis holds originals and nothing else: see originals.ts. */
  isBasisOriginal: trailing(flag),
  /** The mode that the server had when unsent work changed it. 0 if no such work is known. */
  baseMode: trailing(u32),
  /** The entry that the server took from the node while it had unsent work. */
  baseEntry: trailing(entryLayout),
});

/** The `serverCtime` of a node for which no record has given one. */
export const UNKNOWN_CTIME = 0n;

/** The last ctime that a record has told. `serverCtime` holds its negative once our own work has moved it on unseen. */
export const lastToldCtimeOf = ({ serverCtime }: CachedNode): bigint => (serverCtime < 0n ? -serverCtime : serverCtime);

export const isCtimeKnown = ({ serverCtime }: CachedNode): boolean => serverCtime > UNKNOWN_CTIME;

/** A version that the controller never gives out, so that the next record is taken for a change. */
export const UNKNOWN_VERSION = Number.MAX_SAFE_INTEGER;

export type Liveness = 'alive' | 'unlinked' | 'lost';

/**
 * Whether a later stat with the same attributes proves that the node's cached bytes are still right.
 * - `sound`: it does.
 * - `racy`: the object was seen so soon after a change that another change could follow without moving the ctime.
 * - `suspect`: the server may have lost power since the bytes were fetched, and lost bytes while keeping the ctime.
 */
export type Validity = 'sound' | 'racy' | 'suspect';

/** What only a cache that follows no journal knows of a node. In any other cache these are 'sound' and false. */
interface JournallessFields {
  validity: Validity;
  /** The file may be a device or a file of /proc: its bytes may differ at each read, or go on beyond its size. */
  mayBeSynthetic: boolean;
}

/** cache-schema explains the columns of the table `nodes`. An `id` of 0 stands for NULL. */
export type CachedNode = Readonly<
  { ino: number; id: number; backingId: string; liveness: Liveness; stale: boolean; pinned: boolean } & Body
>;

type Body = ValueOf<typeof bodyLayout> & JournallessFields;

/** In the order of their stored codes. */
const VALIDITIES: readonly Validity[] = ['sound', 'racy', 'suspect'];

/**
 * A cache that follows no journal gets no versions from its server, so its rows store `validity` in the slot of
 * `dataVersion`, and `mayBeSynthetic` in that of `foreignVersion`. Only these two functions know that.
 */
function encodeBody(body: Body, isJournalless: boolean): Buffer {
  if (!isJournalless) return seal(bodyLayout, body);
  const slots = { dataVersion: VALIDITIES.indexOf(body.validity), foreignVersion: +body.mayBeSynthetic };
  return seal(bodyLayout, { ...body, ...slots });
}

export function decodeBody(bytes: Buffer, isJournalless: boolean): Body {
  const stored = unseal(bodyLayout, bytes);
  const validity = isJournalless ? (VALIDITIES[stored.dataVersion] ?? 'suspect') : 'sound';
  const mayBeSynthetic = isJournalless && stored.foreignVersion === 1;
  if (isJournalless) stored.dataVersion = stored.foreignVersion = 0;
  return Object.assign(stored, { validity, mayBeSynthetic });
}

/** The defaults for a new node. */
export const BLANK_NODE = {
  id: 0,
  backingId: '',
  liveness: 'alive',
  stale: false,
  pinned: false,
  listed: false,
  version: 0,
  foreignVersion: 0,
  dataVersion: 0,
  serverCtime: UNKNOWN_CTIME,
  generation: 0,
  validity: 'sound',
  mayBeSynthetic: false,
} as const;

/** The changes that detach a node from its object on the server, as if it had been created here and not yet shipped. */
export const NOT_ON_SERVER = {
  id: 0,
  backingId: '',
  stale: false,
  version: 0,
  foreignVersion: 0,
  dataVersion: 0,
  serverCtime: UNKNOWN_CTIME,
  serverMtime: 0n,
  serverSize: 0,
  baseMode: undefined,
  baseEntry: undefined,
} as const;

/** A placeholder, until the journal brings the real backing id of an object that was created here. */
export const UNKNOWN_BACKING_ID = '?';

/** True for an object whose creation is under way, or that was removed again at once. */
export const lacksBackingId = ({ backingId }: CachedNode): boolean => ['', UNKNOWN_BACKING_ID].includes(backingId);

export const modeOf = (node: CachedNode): number => node.metadata.attributes.mode;
/** The mode before any unsent change. */
export const baseModeOf = (node: CachedNode): number => node.baseMode || modeOf(node);
export const sizeOf = (node: CachedNode): number => node.metadata.attributes.size;

export const sectorsFor = (bytes: number): number => Math.ceil(bytes / 4096) * 8;

/** The attributes that a write changes. */
export function attributesAfterWrite(
  { size, blocks }: Attributes,
  { start, end }: Range,
  time: bigint,
): Partial<Attributes> {
  const newSize = Math.max(size, end);
  return {
    size: newSize,
    blocks: Math.min(blocks + sectorsFor(end - start), sectorsFor(newSize)),
    mtime: time,
    ctime: time,
  };
}

/** Whether the file has far fewer blocks than its size needs. */
export const looksSparse = ({ metadata: { attributes } }: CachedNode): boolean =>
  attributes.blocks * 512 + 128 * KiB <= attributes.size;

export const serverSizeOf = (node: CachedNode): number => node.serverSize ?? sizeOf(node);

export function serverAttributesOf(node: CachedNode): Pick<Attributes, 'mode' | 'size' | 'mtime'> {
  const { mode, mtime } = node.metadata.attributes;
  return { mode, size: serverSizeOf(node), mtime: node.serverMtime || mtime };
}

type Row = [id: number | null, backingId: string, liveness: Liveness, stale: number, pinned: number, body: Buffer];

const columnsOf = (node: CachedNode): unknown[] => [
  node.id || null,
  node.backingId,
  node.liveness,
  +node.stale,
  +node.pinned,
];

/** The table `nodes`, behind a cache of decoded rows. A `CachedNode` is a snapshot: an update makes a new object. */
export class Nodes {
  readonly #recent = new LRUCache<number, CachedNode>({ max: 16_384 });
  readonly #usedMs = new Map<number, number>();
  readonly #database: Database;
  readonly #header: Header;
  readonly #shownTimes: ShownTimes;
  readonly #clock: Clock;
  readonly #get: Statement<Row>;
  readonly #withId: Statement<number>;
  readonly #unmatched: Statement<number>;
  readonly #insert: Statement;
  readonly #saveAll: Statement;
  readonly #saveBody: Statement;
  readonly #saveUse: Statement;
  readonly #remove: Statement;
  readonly #stale: Statement<number>;

  constructor(database: Database, header: Header, shownTimes: ShownTimes, clock: Clock) {
    this.#shownTimes = shownTimes;
    this.#database = database;
    this.#header = header;
    this.#clock = clock;
    database.onRollback(() => this.#recent.clear());
    this.#get = database.prepareRows('SELECT id, key, fate, stale, pinned, body FROM nodes WHERE ino = ?');
    this.#withId = database.prepareColumn('SELECT ino FROM nodes WHERE id = ?');
    this.#unmatched = database.prepareColumn(`SELECT ino FROM nodes WHERE id IS NULL AND key != '' AND key = ?`);
    this.#insert = database.prepare('INSERT INTO nodes VALUES (?, ?, ?, ?, ?, ?, ?, ?)');
    this.#saveAll = database.prepare(
      'UPDATE nodes SET id = ?, key = ?, fate = ?, stale = ?, pinned = ?, body = ? WHERE ino = ?',
    );
    this.#saveBody = database.prepare('UPDATE nodes SET body = ? WHERE ino = ?');
    this.#saveUse = database.prepare('UPDATE nodes SET used_ms = ? WHERE ino = ?');
    this.#remove = database.prepare('DELETE FROM nodes WHERE ino = ?');
    this.#stale = database.prepareColumn(
      'SELECT ino FROM nodes INDEXED BY nodes_stale WHERE stale AND id IS NOT NULL LIMIT +?',
    );
  }

  find(ino: number): CachedNode | undefined {
    this.#database.catchUp();
    let node = this.#recent.get(ino);
    if (node) return node;
    const row = this.#get.get(ino);
    if (!row) return undefined;
    const [id, backingId, liveness, stale, pinned, body] = row;
    const columns = { ino, id: id ?? 0, backingId, liveness, stale: stale !== 0, pinned: pinned !== 0 };
    node = Object.assign(decodeBody(body, this.#header.isJournalless), columns);
    this.#recent.set(ino, node);
    return node;
  }

  get(ino: number): CachedNode {
    const node = this.find(ino);
    if (!node) throw new FsError('ESTALE');
    return node;
  }

  withId(id: number): CachedNode | undefined {
    const ino = this.#withId.get(id);
    return ino === undefined ? undefined : this.get(ino);
  }

  /** During a resync: the node that has this backing id, and has yet to be matched with its new id. */
  unmatchedWithBackingId(backingId: string): CachedNode | undefined {
    const ino = this.#unmatched.get(backingId);
    return ino === undefined ? undefined : this.get(ino);
  }

  /**
   * Picks an inode number. An object from the server gets twice its id if that is free, so that the number outlives
   * eviction. Any other node gets the next odd number.
   */
  newIno(id = 0): number {
    if (id !== 0 && (2 * id < BAND || this.#header.isJournalless) && !this.find(2 * id)) return 2 * id;
    this.#header.update({ lastIno: this.#header.fields.lastIno + 2 });
    return this.#header.fields.lastIno;
  }

  add(node: CachedNode): CachedNode {
    this.#insert.run(node.ino, ...columnsOf(node), this.#clock.now(), encodeBody(node, this.#header.isJournalless));
    this.#recent.set(node.ino, node);
    return node;
  }

  update(ino: number, changes: Partial<CachedNode>): CachedNode {
    const old = this.get(ino);
    const node = { ...old, ...changes };
    // Trailing fields cannot be skipped.
    if (node.baseEntry) node.baseMode ??= 0;
    if (node.baseMode !== undefined) node.isBasisOriginal ??= false;
    // A row of an older format gets the server's size before its own changes.
    if (
      node.serverSize === undefined &&
      !this.#header.isJournalless &&
      (sizeOf(node) !== sizeOf(old) || node.isBasisOriginal !== undefined)
    )
      Object.assign(node, { serverMtime: node.serverMtime ?? 0n, serverSize: sizeOf(old) });
    const [before, columns] = [columnsOf(old), columnsOf(node)];
    const body = encodeBody(node, this.#header.isJournalless);
    // SQLite rewrites the index page of every column that an UPDATE sets, even if the value stays the same.
    if (columns.every((value, index) => value === before[index])) this.#saveBody.run(body, ino);
    else this.#saveAll.run(...columns, body, ino);
    this.#shownTimes.noteChanged(ino, old.metadata.attributes, node.metadata.attributes);
    this.#recent.set(ino, node);
    return node;
  }

  updateAttributes(ino: number, attributes: Partial<Attributes>, changes?: Partial<CachedNode>): CachedNode {
    const { metadata } = this.get(ino);
    return this.update(ino, {
      ...changes,
      metadata: { ...metadata, attributes: { ...metadata.attributes, ...attributes } },
    });
  }

  remove(ino: number): void {
    const node = this.#shownTimes.haveClocksDiffered ? this.find(ino) : undefined;
    if (node) {
      const mayReturn = node.liveness === 'alive' && node.id !== 0 && !this.#header.isJournalless;
      const next = { ino: 2 * node.id, mtime: serverAttributesOf(node).mtime, ctime: node.serverCtime };
      this.#shownTimes.noteRemoved(ino, node.metadata.attributes, mayReturn ? next : undefined);
    }
    this.#remove.run(ino);
    this.#recent.delete(ino);
  }

  /** Starts a resync: the stored ids mean nothing to a controller that does not know this cache. */
  forgetIds(): void {
    // Without OR FAIL, SQLite would copy the whole table into memory, to be able to undo this one statement.
    this.#database.prepare('UPDATE OR FAIL nodes SET id = NULL, stale = 0').run();
    this.#recent.clear();
  }

  /** Every node. That takes seconds in a large cache. */
  *all(): Generator<CachedNode> {
    for (const ino of this.#inosWhere('1')) yield this.get(ino);
  }

  staleInos(limit: number): number[] {
    return this.#stale.all(limit);
  }

  unmatchedInos(): number[] {
    return this.#inosWhere(`id IS NULL AND key != ''`);
  }

  deadInos(): number[] {
    return this.#inosWhere(`fate != 'alive'`);
  }

  pinnedInos(): number[] {
    return this.#inosWhere('pinned');
  }

  /** Records a use, for the order of eviction. The time stays in memory until `saveUse`, so a read writes nothing. */
  noteUse(ino: number): void {
    this.#usedMs.set(ino, this.#clock.now());
  }

  saveUse(): void {
    for (const [ino, usedMs] of this.#usedMs) this.#saveUse.run(usedMs, ino);
    this.#usedMs.clear();
  }

  #inosWhere(condition: string): number[] {
    return this.#database.prepareColumn<number>(`SELECT ino FROM nodes WHERE ${condition}`).all();
  }
}

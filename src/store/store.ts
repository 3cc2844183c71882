import { MiB, type Range } from '../base/bytes.js';
import type { Clock } from '../base/clock.js';
import { Database } from '../base/database.js';
import { codeOf } from '../base/errors.js';
import { joinPath, type Name } from '../base/names.js';
import { disk } from '../base/sqlite/files.js';
import {
  changesContent,
  changesNothing,
  type Entry,
  mayHaveChosenTime,
  type Operation,
  subjectsOf,
  timeOf,
} from '../journal/operations.js';
import { Bases } from './bases.js';
import { Blocks } from './blocks.js';
import { BulkBlocks } from './bulk/bulk-blocks.js';
import { Conflicts } from './conflicts.js';
import type { Staged } from './staging.js';
import { Suspects } from './suspects.js';
import { Entries, MISSING } from './entries.js';
import { Eviction } from './eviction.js';
import { Extents, NEVER_SHIPPED, WHOLE_FILE } from './extents.js';
import { cacheFormat } from './format.js';
import { Header } from './header.js';
import { KeptVersions } from './kept-versions.js';
import { type CachedNode, lastToldCtimeOf, Nodes, ROOT_INO, serverSizeOf, sizeOf, UNKNOWN_CTIME } from './nodes.js';
import { Oplog, subjectOf } from './oplog.js';
import { Originals } from './originals.js';
import { Pins } from './pins.js';
import { Predecessors } from './predecessors.js';
import { ReplacedBytes } from './replaced-bytes.js';
import { ShownTimes } from './shown-times.js';
import { Snapshots } from './snapshots.js';
import { Tail } from './tail.js';
import { UnflushedOperations } from './unflushed.js';
import { Unscrubbed } from './unscrubbed.js';
import { type Findings, verify } from './verification.js';

const LOW_DISK_BYTES = 16 * MiB;
/** With less room than this, not even an eviction may commit. */
const FULL_DISK_BYTES = MiB;
/** The room that one step of shrinking needs for its journal. */
const SHRINK_STEP_BYTES = 3 * MiB;
const MAX_YIELD_STEPS = 8;

/**
 * The cache of one export: a SQLite database, with one object for each of its tables. The methods here are those that
 * span tables. cache-schema describes the tables.
 */
export class Store {
  readonly database: Database;
  readonly bulk: BulkBlocks;
  readonly header: Header;
  readonly shownTimes: ShownTimes;
  readonly nodes: Nodes;
  readonly entries: Entries;
  readonly extents: Extents;
  readonly bases: Bases;
  readonly snapshots: Snapshots;
  readonly predecessors: Predecessors;
  readonly oplog: Oplog;
  readonly originals: Originals;
  readonly unflushed: UnflushedOperations;
  readonly replaced: ReplacedBytes;
  readonly suspects: Suspects;
  readonly unscrubbed: Unscrubbed;
  readonly versions: KeptVersions;
  readonly conflicts: Conflicts;
  readonly pins: Pins;
  readonly eviction: Eviction;
  readonly tail: Tail;
  readonly #blocks: Blocks;

  constructor(path: string, clock: Clock) {
    this.bulk = new BulkBlocks(path, clock);
    const database = (this.database = new Database(path, cacheFormat(), this.bulk));
    try {
      this.header = new Header(database);
      this.shownTimes = new ShownTimes(database);
      this.nodes = new Nodes(database, this.header, this.shownTimes, clock);
      this.entries = new Entries(database);
      this.#blocks = new Blocks(database, this.bulk);
      this.extents = new Extents(database, this.#blocks, clock);
      this.bases = new Bases(this.header, this.nodes, this.entries, this.extents);
      this.snapshots = new Snapshots(database, this.extents);
      this.predecessors = new Predecessors(database);
      this.oplog = new Oplog(database, this.header);
      this.originals = new Originals(database, this.nodes, this.extents, this.oplog);
      this.unflushed = new UnflushedOperations(database);
      this.replaced = new ReplacedBytes(database, this);
      this.suspects = new Suspects(database);
      this.unscrubbed = new Unscrubbed(database);
      this.versions = new KeptVersions(database);
      this.conflicts = new Conflicts(database, this.versions);
      this.pins = new Pins(database);
      this.eviction = new Eviction(database, this.header, this.unflushed);
      this.tail = new Tail(database, this.nodes, this.extents, this.oplog);
    } catch (error) {
      database.abandon();
      throw error;
    }
  }

  transaction<T>(work: () => T): T {
    return this.database.transaction(work);
  }

  /** Returns an inode number, `MISSING`, or undefined if only the server can tell. */
  lookup(entry: Entry): number | undefined {
    const ino = this.entries.get(entry);
    if (ino !== undefined) return ino;
    const folder = this.nodes.get(entry.folder);
    return folder.listed || folder.liveness !== 'alive' || this.oplog.index.namesEntry(entry) ? MISSING : undefined;
  }

  /**
   * Call it for each applied operation, once that has left the oplog. No record tells the ctime of a file whose names were changed
   * and removed in one go, so if a power cut brings it back, recovery must know it by its mtime, or by an earlier ctime.
   */
  noteApplied(operation: Operation): void {
    this.originals.noteApplied(operation);
    if (changesContent(operation) || changesNothing(operation)) return;
    for (const ino of subjectsOf(operation))
      if (this.oplog.index.countOnNode(ino) > 0 && this.nodes.get(ino).liveness === 'unlinked')
        this.nodes.update(ino, { serverCtime: -lastToldCtimeOf(this.nodes.get(ino)) });
  }

  /** Records that the server's disk has the operations up to that sequence number, and lets go of them. */
  markDurable(sequence: number): void {
    if (sequence > this.header.fields.durable) this.header.update({ durable: sequence });
    for (const { operation } of this.unflushed.takeThrough(sequence)) this.noteDurable(operation);
    this.replaced.noteDurable(sequence);
  }

  /** Puts the unflushed operations back into the oplog, in the order in which they were applied. */
  restoreUnflushed(): void {
    for (const { id, sequence, operation } of this.unflushed.takeAll().reverse()) {
      const restored = this.oplog.restore(id, sequence, operation);
      if (restored !== id) this.extents.reassign(subjectOf(operation), id, restored);
    }
  }

  /**
   * Call it for each operation that the cache lets go of. No record tells the times of a file that was edited and
   * removed in one go, so if a power cut brings it back, recovery must know it by the mtime and size of its last durable edit.
   */
  noteDurable(operation: Operation): void {
    if ((operation.kind !== 'write' && operation.kind !== 'change') || mayHaveChosenTime(operation)) return;
    const [node, time] = [this.nodes.find(operation.node), timeOf(operation)];
    if (node?.liveness !== 'unlinked' || time === undefined) return;
    // The ctime shows that a record has told of the edit, even if a program has since set an earlier mtime.
    if ((node.serverMtime ?? 0n) >= time || lastToldCtimeOf(node) >= time) return;
    const serverSize =
      operation.kind === 'change'
        ? operation.changes.size
        : Math.max(serverSizeOf(node), operation.offset + operation.length);
    this.nodes.update(node.ino, { serverCtime: UNKNOWN_CTIME, serverMtime: time, serverSize });
  }

  /** Whether all of a file's bytes are cached. */
  isWhole(node: CachedNode): boolean {
    return this.extents.holdsAll(node.ino, { start: 0, end: sizeOf(node) });
  }

  /** From now on the file cannot be rewound. See `Snapshots.release` for `wholeSize`. */
  releaseSnapshot(ino: number, wholeSize?: number): void {
    this.snapshots.release(ino, wholeSize);
    this.predecessors.remove(ino);
  }

  /** Takes outdated bytes out of a file. `node` is the file as it was when they were current. */
  retire(node: CachedNode, ranges: Range[], mayBeSame: boolean): void {
    const { ino, pinned, liveness } = node;
    if (ranges.length === 0) return;
    // The predecessor's version is older, but says more than an empty file that has only just been created.
    if (sizeOf(node) === 0 && this.predecessors.byHeir.has(ino)) return;
    if ((pinned || this.snapshots.inos.has(ino)) && liveness === 'alive' && !this.oplog.index.countOnNode(ino))
      this.snapshots.preserve(node, ranges);
    else this.snapshots.release(ino);
    for (const range of ranges) this.bases.retire(node, range, mayBeSame);
  }

  /**
   * For an unlinked file whose writes are dropped unsent. Its bytes stay for the programs that have it open, and no longer
   * pass for what the server has.
   */
  disownContent(ino: number): void {
    this.extents.assign(ino, WHOLE_FILE, NEVER_SHIPPED);
  }

  /** Whether an unsent or unflushed operation names the node, which must then stay in the cache. */
  isNeeded(ino: number): boolean {
    return this.oplog.index.countOnNode(ino) + this.unflushed.index.countOnNode(ino) > 0;
  }

  /** Points an entry at a node, or at `MISSING`. The node that loses the entry remembers it as its `lastEntry`. */
  replaceEntry(entry: Entry, ino: number): void {
    const loser = this.nodes.find(this.entries.get(entry) ?? MISSING);
    if (loser) this.bases.noteReplaced(entry, loser);
    if (loser && (loser.lastEntry.folder !== entry.folder || loser.lastEntry.name !== entry.name)) {
      this.nodes.update(loser.ino, { lastEntry: { folder: entry.folder, name: entry.name } });
    }
    if (ino === MISSING && this.nodes.get(entry.folder).listed) this.entries.forget(entry);
    else this.entries.set(entry, ino);
  }

  /** An entry that leads to the node, or else the last entry that did. */
  entryOf(ino: number): Entry {
    return this.entries.entriesOf(ino)[0] ?? this.nodes.get(ino).lastEntry;
  }

  /** The node's path from the root, or undefined if the cached entries do not connect it to the root. */
  pathOf(ino: number): Name | undefined {
    const names: Name[] = [];
    // A local and a remote rename can form a cycle of folders, until the server's refusal of the local one arrives.
    for (const seen = new Set<number>(); ino !== ROOT_INO;) {
      const [entry] = this.entries.entriesOf(ino);
      if (!entry || seen.has(ino)) return undefined;
      seen.add(ino);
      names.unshift(entry.name);
      ino = entry.folder;
    }
    return joinPath(names);
  }

  /** The node and all that is cached below it. */
  subtree(ino: number): Set<number> {
    const found = new Set([ino]);
    for (const folder of found) for (const entry of this.entries.list(folder)) found.add(entry.ino);
    return found;
  }

  /** Removes a node with its bytes and the entries in it. The caller must first remove the entries that lead to it. */
  removeNode(ino: number): void {
    const { id, liveness } = this.nodes.get(ino);
    if (id !== 0 && liveness !== 'lost') this.eviction.noteDropped(id);
    this.extents.cut(ino, WHOLE_FILE);
    this.releaseSnapshot(ino);
    this.bases.drop(ino);
    this.originals.drop(ino);
    this.replaced.drop(ino);
    this.entries.forgetAll(ino);
    this.nodes.remove(ino);
  }

  /**
   * Runs work that a full disk need not fail, and returns undefined if that stopped it. Within a transaction the error stands,
   * since it has rolled that back.
   */
  unlessFull<T>(work: () => T): T | undefined {
    const isNested = this.database.inTransaction;
    try {
      return work();
    } catch (error) {
      if (isNested || codeOf(error) !== 'SQLITE_FULL') throw error;
      return undefined;
    }
  }

  /**
   * Stores staged bytes until at most `leftBytes` remain, in small transactions so that the WAL stays small. On a full disk
   * they are dropped instead, since the server has them too, except those that `isAwaited` accepts.
   */
  storeStaged(leftBytes = 0, isAwaited: (range: Staged) => boolean = () => false): void {
    const { extents } = this;
    this.unlessFull(() => {
      while (extents.stagedBytes > leftBytes)
        this.transaction(() => extents.storeStaged(Math.max(leftBytes, extents.stagedBytes - MiB)));
    });
    if (extents.stagedBytes > leftBytes) extents.dropStaged(isAwaited);
  }

  /** See `StagedWriter.start`. On a full disk the bytes only stay staged. */
  writeStaged(leastBytes: number): void {
    this.unlessFull(() => this.extents.stagedWriter.start(leastBytes));
  }

  /** The times only order evictions, so a full disk may lose them. */
  saveUse(): void {
    this.unlessFull(() =>
      this.transaction(() => {
        this.nodes.saveUse();
        this.extents.saveUse();
      }),
    );
  }

  /** Returns some free pages to the filesystem. The result is false once none are left. */
  shrink(): boolean {
    // A disk that is short of room may soon be full, so there the reserve stays unless this step needs it.
    if (this.database.isGrouping || disk.availableBytes(this.database.path) < SHRINK_STEP_BYTES)
      this.bulk.releaseReserve();
    this.database.fold();
    return this.bulk.hasFreed || this.bulk.shrink() || this.database.shrink();
  }

  /** While the disk is nearly full, returns free pages of the bulk file to it, and then renews the reserve that was spent. */
  yieldBulkSpace(): void {
    const availableBytes = (): number => disk.availableBytes(this.database.path);
    const isWanted = (): boolean => this.bulk.freeBytes > 0 && availableBytes() < LOW_DISK_BYTES;
    if (availableBytes() < FULL_DISK_BYTES) this.bulk.releaseReserve();
    // Whoever needs the room will meet the full disk too.
    this.unlessFull(() => {
      for (let steps = 0; steps < MAX_YIELD_STEPS && isWanted(); steps++) this.shrink();
    });
    if (!this.database.isGrouping) this.bulk.keepReserve();
  }

  verify(): Findings {
    return verify(this.database, this.nodes, this.#blocks, this.bulk);
  }

  close(): void {
    this.database.close();
  }
}

import { existsSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { MiB } from '../../base/bytes.js';
import type { Database } from '../../base/database.js';
import { codeOf } from '../../base/errors.js';

/** The free space that a commit needs: more than any one job writes. */
const MIN_FREE_BYTES = 2 * MiB;
/** With this much free, the free space is checked only once in `COMMITS_PER_CHECK` commits. */
const PLENTY_BYTES = 512 * MiB;
const COMMITS_PER_CHECK = 64;
const PROBE_MS = 1000;
const BYTES_PER_JOB = 64 * 1024;

/**
 * The transactions of the controller's jobs. While the state's disk is full, commits are deferred: the jobs accumulate
 * in memory, in one open transaction, so that clients can still read and remove files. To caches, a crash during that
 * time looks like a state restored from a backup. An empty file, which needs no room, tells the next controller of it.
 */
export class StateTransactions {
  readonly #onJobsUndone: () => void;
  readonly #database: Database;
  readonly #markPath: string;
  #isMarked: boolean;
  #deferredJobs = 0;
  #isShortOfRoom = false;
  #commitsUntilCheck = 0;
  #lastProbe = { atMs: -Infinity, hadRoom: false };

  /** `onJobsUndone` is called when deferred jobs are rolled back after they had finished. */
  constructor(database: Database, onJobsUndone: () => void) {
    this.#onJobsUndone = onJobsUndone;
    this.#database = database;
    this.#markPath = `${database.path}-deferring`;
    this.#isMarked = existsSync(this.#markPath);
    database.pragma('cache_spill = OFF');
  }

  get isDeferring(): boolean {
    return this.#deferredJobs > 0;
  }

  /** Whether jobs may have changed the export and then been lost, together with their intents. */
  get hasLostJobs(): boolean {
    return this.#isMarked && !this.isDeferring;
  }

  begin(): void {
    if (this.isDeferring) this.#database.beginPart();
    else this.#database.begin();
  }

  commit(): void {
    if (this.isDeferring) this.#database.keepPart();
    if (!this.hasRoom()) return this.#defer();
    try {
      this.#database.commit();
      this.#deferredJobs = 0;
    } catch (error) {
      // SQLite reports a quota as an I/O error.
      this.#isShortOfRoom = /^SQLITE_(FULL|IOERR)/.test(codeOf(error) ?? '');
      this.#lastProbe.hadRoom = false;
      this.#rollBackAll();
      throw error;
    }
    if (this.#isMarked) rmSync(this.#markPath, { force: true });
    this.#isMarked = false;
  }

  rollback(): void {
    if (this.isDeferring && this.#database.inTransaction) this.#database.undoPart();
    else this.#rollBackAll();
  }

  hasRoom(): boolean {
    if (this.#isShortOfRoom) this.#isShortOfRoom = !this.#probe();
    else if (this.#commitsUntilCheck-- <= 0) {
      const { bavail, bsize, blocks } = statfsSync(this.#database.path);
      // Some filesystems report no size at all.
      const freeBytes = blocks === 0 ? Infinity : bavail * bsize;
      this.#commitsUntilCheck = freeBytes > PLENTY_BYTES ? COMMITS_PER_CHECK : 0;
      // Root may write to blocks that do not count as available.
      this.#isShortOfRoom = freeBytes < MIN_FREE_BYTES && !this.#probe();
    }
    return !this.#isShortOfRoom;
  }

  #defer(): void {
    if (this.#deferredJobs++ > 0) return;
    this.#isMarked = true;
    try {
      writeFileSync(this.#markPath, '', { mode: 0o600 });
    } catch {
      // Without the mark, an operation that a crash interrupts ends as a conflict, with both versions kept.
    }
  }

  #rollBackAll(): void {
    const { isDeferring } = this;
    this.#deferredJobs = 0;
    this.#database.rollback();
    if (isDeferring) this.#onJobsUndone();
  }

  /**
   * Tests for room by writing a scratch file. statfs does not show quotas, and trying the commit itself would undo all
   * the deferred jobs if it failed.
   */
  #probe(): boolean {
    if (performance.now() < this.#lastProbe.atMs + PROBE_MS) return this.#lastProbe.hadRoom;
    this.#lastProbe = { atMs: performance.now(), hadRoom: false };
    const path = `${this.#database.path}-probe`;
    const neededBytes = MIN_FREE_BYTES + Math.min(this.#deferredJobs * BYTES_PER_JOB, this.#database.usedBytes);
    try {
      writeFileSync(path, Buffer.alloc(neededBytes, 1), { mode: 0o600 });
      return (this.#lastProbe.hadRoom = true);
    } catch {
      return false;
    } finally {
      rmSync(path, { force: true });
    }
  }
}

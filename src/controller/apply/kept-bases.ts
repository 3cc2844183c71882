/**
 * The bytes that files had before a cache truncated them, kept for the delta writes that follow (journal/delta-writes.ts).
 *
 * Each basis is a nameless file in the state's folder, so a crash leaves nothing behind. A basis is only an aid: if it
 * cannot be kept, or is wrong, the cache ships its writes whole.
 */
import { constants, openSync, statfsSync } from 'node:fs';
import type { Cancel, Clock } from '../../base/clock.js';
import { KEEP_UNUSED_BASIS_MS } from '../../journal/delta-writes.js';
import { LocalFile } from '../../tree/local-file.js';
import type { TreeFile } from '../../tree/tree.js';
import { copyFile } from './copy-file.js';

const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;
const MAX_BASES = 4;
/** The export may be on the same disk, and the file's new version needs room too. */
const FREE_BYTES_PER_BYTE = 4;

export class KeptBases {
  readonly #folder: string;
  readonly #clock: Clock;
  /** By the cache's inode number, least recently used first. */
  readonly #kept = new Map<number, { file: TreeFile; cancelExpiry: Cancel }>();
  #isClosed = false;

  constructor(folder: string, clock: Clock) {
    this.#folder = folder;
    this.#clock = clock;
  }

  /** Copies in steps, between which other clients are served. */
  async keep(node: number, from: TreeFile, length: number): Promise<void> {
    this.#drop(node);
    const { bavail, bsize } = statfsSync(this.#folder);
    if (bavail * bsize < FREE_BYTES_PER_BYTE * length) return;
    const file = new LocalFile(openSync(this.#folder, O_TMPFILE | constants.O_RDWR, 0o600));
    try {
      await copyFile(from, file, length, this.#clock, () => !this.#isClosed);
    } catch (error) {
      file.close();
      throw error;
    }
    if (this.#isClosed) return file.close();
    this.#renew(node, file);
    for (const oldest of [...this.#kept.keys()].slice(0, -MAX_BASES)) this.#drop(oldest);
  }

  /** The file stays open until the next timer or call of this class. */
  get(node: number): TreeFile | undefined {
    const file = this.#kept.get(node)?.file;
    if (file) this.#renew(node, file);
    return file;
  }

  dropAll(): void {
    for (const node of [...this.#kept.keys()]) this.#drop(node);
  }

  close(): void {
    this.#isClosed = true;
    this.dropAll();
  }

  #renew(node: number, file: TreeFile): void {
    this.#kept.get(node)?.cancelExpiry();
    this.#kept.delete(node);
    this.#kept.set(node, { file, cancelExpiry: this.#clock.after(KEEP_UNUSED_BASIS_MS, () => this.#drop(node)) });
  }

  #drop(node: number): void {
    const kept = this.#kept.get(node);
    this.#kept.delete(node);
    kept?.cancelExpiry();
    kept?.file.close();
  }
}

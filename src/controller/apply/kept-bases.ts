/**
 * The bytes that files had before a cache truncated them, kept for the delta writes that follow (journal/delta-writes.ts).
 *
 * Each basis is a nameless file in the state's folder, so a crash leaves nothing behind. A basis is only an aid: if it
 * cannot be kept, or is wrong, the cache ships its writes whole.
 */
import type { Cancel, Clock } from '../../base/clock.js';
import { KEEP_UNUSED_BASIS_MS } from '../../journal/delta-writes.js';
import type { TreeFile } from '../../tree/tree.js';
import { copyFile } from './copy-file.js';
import { canSpare, openNameless } from './nameless-file.js';

const MAX_BASES = 4;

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
    if (!canSpare(this.#folder, length)) return;
    const file = openNameless(this.#folder);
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

import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { MiB } from '../../base/bytes.js';
import { disk } from '../../base/sqlite/files.js';

const RESERVE_SUFFIX = '-reserve';
export const RESERVE_BYTES = 8 * MiB;
/** The room that taking the reserve must leave. */
const LEFT_BYTES = 3 * MiB;

/** A file that only takes room. To commit a group, or to evict from the bulk file, needs some even after another program has filled the disk. */
export class Reserve {
  readonly #path: string;
  #exists: boolean;

  constructor(databasePath: string) {
    this.#path = databasePath + RESERVE_SUFFIX;
    this.#exists = existsSync(this.#path);
  }

  get exists(): boolean {
    return this.#exists;
  }

  take(): void {
    if (this.#exists) return;
    try {
      if (disk.availableBytes(dirname(this.#path)) < RESERVE_BYTES + LEFT_BYTES) return;
      this.#exists = true;
      writeFileSync(this.#path, Buffer.alloc(RESERVE_BYTES, 1), { mode: 0o600 });
    } catch {
      // The file holds nothing, and any part of it serves.
    }
  }

  release(): void {
    if (this.#exists) rmSync(this.#path, { force: true });
    this.#exists = false;
  }
}

import { randomInt } from 'node:crypto';
import { closeSync, constants, openSync, readlinkSync } from 'node:fs';
import { hasCode } from '../base/errors.js';
import { findRangeLock, setRangeLock } from './kernel-locks.js';
import { pathOfDescriptor } from './local-stat.js';
import type { Board } from './tree.js';

// Controllers of different releases meet here, so this layout is a protocol.
const CELL_BYTES = 1n << 42n;
const FIELDS = 8;
const LANES = 2 ** 16;
const AREA_BYTES = CELL_BYTES * BigInt(FIELDS * LANES);
/** Where a process posts on its own folder, and where on each folder above that. */
const OWN_AREA = AREA_BYTES;
const DESCENDANT_AREA = 2n * AREA_BYTES;

const OUR_LANE = randomInt(LANES);

interface Folder {
  fd: number;
  isOwn: boolean;
}

/** The folder and those above it, but for any that this user may not read. */
function openFolders(fd: number): Folder[] {
  const names = readlinkSync(pathOfDescriptor(fd), 'latin1').split('/').filter(Boolean);
  const folders: Folder[] = [];
  for (let depth = names.length; depth >= 0; depth--) {
    const isOwn = depth === names.length;
    const path = isOwn ? pathOfDescriptor(fd) : Buffer.from(`/${names.slice(0, depth).join('/')}`, 'latin1');
    try {
      folders.push({ fd: openSync(path, constants.O_RDONLY | constants.O_DIRECTORY), isOwn });
    } catch (error) {
      if (hasCode(error, 'EACCES', 'EPERM')) continue;
      for (const folder of folders) closeSync(folder.fd);
      throw error;
    }
  }
  return folders;
}

/**
 * A board made of read locks on folders, which need no right to write, leave nothing behind, and reach across users
 * and namespaces. Each process has a lane of offsets, with a cell for each field. A value is the length of a lock that
 * starts at its cell, so it changes in one step.
 */
export class LocalBoard implements Board {
  readonly #folders: Folder[];
  readonly #values = new Array<number>(FIELDS).fill(0);

  constructor(fd: number) {
    this.#folders = openFolders(fd);
  }

  async post(field: number, value: number): Promise<void> {
    const before = this.#values[field] ?? 0;
    if (value === before) return;
    const type = value > before ? 'read' : 'unlock';
    const offset = BigInt(OUR_LANE * FIELDS + field) * CELL_BYTES + BigInt(Math.min(before, value));
    const length = BigInt(Math.abs(value - before));
    // No folder can be opened for writing, so no write lock is ever in the way.
    for (const { fd, isOwn } of this.#folders)
      setRangeLock(fd, { type, start: (isOwn ? OWN_AREA : DESCENDANT_AREA) + offset, length });
    this.#values[field] = value;
  }

  async read(): Promise<Map<number, number[]>> {
    const lanes = new Map<number, number[]>();
    for (const { fd, isOwn } of this.#folders) {
      // Two folders that only have an ancestor in common share no files.
      const unsearched = [{ from: OWN_AREA, to: (isOwn ? DESCENDANT_AREA : OWN_AREA) + AREA_BYTES }];
      for (const { from, to } of unsearched) {
        const found = from < to ? findRangeLock(fd, { type: 'write', start: from, length: to - from }) : undefined;
        // A lock that is not a cell's is some other program's.
        if (!found || found.start < from || found.start % CELL_BYTES !== 0n) continue;
        const cell = Number((found.start % AREA_BYTES) / CELL_BYTES);
        const lane = Math.floor(cell / FIELDS);
        const values = lanes.get(lane) ?? [];
        values[cell % FIELDS] = Number(found.length);
        lanes.set(lane, values);
        unsearched.push({ from, to: found.start }, { from: found.start + CELL_BYTES, to });
      }
    }
    return lanes;
  }

  close(): void {
    for (const { fd } of this.#folders.splice(0)) closeSync(fd);
  }
}

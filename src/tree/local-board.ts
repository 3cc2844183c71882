import { randomInt } from 'node:crypto';
import { closeSync, constants, openSync, readlinkSync } from 'node:fs';
import { hasCode } from '../base/errors.js';
import { findRangeLock, setRangeLock } from './kernel-locks.js';
import { pathOfDescriptor } from './local-stat.js';
import type { Board } from './tree.js';

// Controllers of different releases read each other's boards, so this layout is a protocol and must not change.
const CELL_BYTES = 1n << 42n;
const FIELDS = 8;
const LANES = 2 ** 16;
const AREA_BYTES = CELL_BYTES * BigInt(FIELDS * LANES);
/** A process posts in OWN_AREA of its own folder, and in DESCENDANT_AREA of each ancestor of that folder. */
const OWN_AREA = AREA_BYTES;
const DESCENDANT_AREA = 2n * AREA_BYTES;

const OWN_LANE = randomInt(LANES);

interface Folder {
  fd: number;
  isOwn: boolean;
}

/** Opens the folder and its ancestors, skipping any that this user may not read. */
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
 * A board made of read locks on folders. Such locks need no write permission, leave nothing behind, and are visible
 * across users and namespaces. Each process picks a random lane of offsets, which has a cell for each field. A field's
 * value is the length of a lock that starts at its cell, so a value changes atomically.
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
    const offset = BigInt(OWN_LANE * FIELDS + field) * CELL_BYTES + BigInt(Math.min(before, value));
    const length = BigInt(Math.abs(value - before));
    // The lock cannot be refused: a conflicting write lock would need the folder to be open for writing.
    for (const { fd, isOwn } of this.#folders)
      setRangeLock(fd, { type, start: (isOwn ? OWN_AREA : DESCENDANT_AREA) + offset, length });
    this.#values[field] = value;
  }

  async read(): Promise<Map<number, number[]>> {
    const lanes = new Map<number, number[]>();
    for (const { fd, isOwn } of this.#folders) {
      // An ancestor's DESCENDANT_AREA is skipped: two folders that merely have an ancestor in common share no files.
      const unsearched = [{ from: OWN_AREA, to: (isOwn ? DESCENDANT_AREA : OWN_AREA) + AREA_BYTES }];
      for (const { from, to } of unsearched) {
        const found = from < to ? findRangeLock(fd, { type: 'write', start: from, length: to - from }) : undefined;
        // A lock that does not start at a cell belongs to some other program.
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

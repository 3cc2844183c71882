import { constants } from 'node:fs';
import type { OpenRequest } from '../vfs/filesystem.js';

const { O_RDONLY, O_WRONLY, O_TRUNC, O_EXCL } = constants;

/** Decodes the flags of open(2). */
export function openRequestOf(flags: number): OpenRequest {
  return {
    read: (flags & 3) !== O_WRONLY,
    write: (flags & 3) !== O_RDONLY,
    truncate: (flags & O_TRUNC) !== 0,
    exclusive: (flags & O_EXCL) !== 0,
  };
}

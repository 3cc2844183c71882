/** Resolves and compares the paths that the user gives. */
import { realpathSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { mountAt } from '../fuse/mount-table.js';

export function isWithin(path: string, folder: string): boolean {
  return path === folder || path.startsWith(folder.endsWith('/') ? folder : `${folder}/`);
}

/** The absolute path, with symlinks resolved as far as it exists. A mount point is not touched: it may be dead. */
export function canonical(path: string): string {
  const full = resolve(path);
  if (mountAt(full)) return full;
  try {
    return realpathSync.native(full);
  } catch {
    return join(canonical(dirname(full)), basename(full));
  }
}

/** Where things are kept by default, and what paths given by the user stand for. */
import { createHash } from 'node:crypto';
import { realpathSync } from 'node:fs';
import { userInfo } from 'node:os';
import { basename, dirname, isAbsolute, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { FsError } from '../base/errors.js';
import { type Name, nameFromText } from '../base/names.js';
import { isOurs, mountAt, type MountEntry, mountTable } from '../fuse/mount-table.js';

export const MAIN_SCRIPT = fileURLToPath(new URL('../cli/main.js', import.meta.url));

function xdgFolder(variable: string, fallback: string): string {
  const given = process.env[variable] ?? '';
  return join(isAbsolute(given) ? given : join(process.env['HOME'] || userInfo().homedir, fallback), 'jcfs');
}

/** Readable, and different for each source. */
function folderNameFor(source: string): string {
  const readable = source
    .replace(/[^\w.]+/g, '-')
    .slice(-48)
    .replace(/^[-.]+|-$/g, '');
  return `${readable || 'root'}-${createHash('sha256').update(source).digest('hex').slice(0, 8)}`;
}

export const cacheHome = (): string => xdgFolder('XDG_CACHE_HOME', '.cache');
export const stateHome = (): string => xdgFolder('XDG_STATE_HOME', '.local/state');
export const defaultCacheDir = (source: string): string => join(cacheHome(), folderNameFor(source));
export const defaultStateDir = (exported: string): string => join(stateHome(), folderNameFor(exported));

export function isWithin(path: string, folder: string): boolean {
  return path === folder || path.startsWith(folder.endsWith('/') ? folder : `${folder}/`);
}

/** The full path without symlinks, as far as it exists. A mount point is not touched, since it may be dead. */
export function canonical(path: string): string {
  const full = resolve(path);
  if (mountAt(full)) return full;
  try {
    return realpathSync.native(full);
  } catch {
    return join(canonical(dirname(full)), basename(full));
  }
}

export interface PathInMount {
  mount: MountEntry;
  /** From the root of the export. */
  path: Name;
}

export function findInMounts(path: string): PathInMount | undefined {
  const full = canonical(path);
  const above = mountTable().filter(({ mountpoint }) => isWithin(full, mountpoint));
  const mount = above.sort((one, other) => one.mountpoint.length - other.mountpoint.length).at(-1);
  return mount && isOurs(mount) ? { mount, path: nameFromText(relative(mount.mountpoint, full)) } : undefined;
}

export function locateInMounts(path: string): PathInMount {
  const found = findInMounts(path);
  if (!found) throw new FsError('EINVAL', `${path} is not in a jcfs mount: "jcfs status" lists them`);
  return found;
}

export const ourMounts = (): MountEntry[] => mountTable().filter(isOurs);

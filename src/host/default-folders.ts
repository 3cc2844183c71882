/** Where caches and controller state are kept by default: below the XDG base folders. */
import { createHash } from 'node:crypto';
import { userInfo } from 'node:os';
import { isAbsolute, join } from 'node:path';

/** mount.fuse sets HOME to /root where mount(8) has removed it, even for a user's own mount. */
function home(): string {
  const given = process.env['HOME'];
  return !given || (given === '/root' && process.geteuid?.() !== 0) ? userInfo().homedir : given;
}

function xdgFolder(variable: string, fallback: string): string {
  const given = process.env[variable] ?? '';
  return join(isAbsolute(given) ? given : join(home(), fallback), 'jcfs');
}

/** The end of the source, for people to recognize, and a hash of all of it, to keep sources apart. */
function folderNameFor(source: string): string {
  const readable = source
    .replace(/[^\w.]+/g, '-')
    .slice(-48)
    .replace(/^[-.]+|-$/g, '');
  return `${readable || 'root'}-${createHash('sha256').update(source).digest('hex').slice(0, 8)}`;
}

/** Tells the folders that jcfs has named from those that a user has put beside them. */
export const hasGeneratedName = (path: string): boolean => /-[0-9a-f]{8}$/.test(path);

export const cacheHome = (): string => xdgFolder('XDG_CACHE_HOME', '.cache');
export const stateHome = (): string => xdgFolder('XDG_STATE_HOME', '.local/state');
export const defaultCacheDir = (source: string): string => join(cacheHome(), folderNameFor(source));
export const defaultStateDir = (exported: string): string => join(stateHome(), folderNameFor(exported));

/** Holds the keys that are made before anything has been served. The first export takes them over. */
export const unclaimedStateDir = (): string => join(stateHome(), 'unclaimed');

/** Holds a symlink to each cache that is outside the default place. */
export const cacheLinksFolder = (): string => join(cacheHome(), 'elsewhere');
export const cacheLinkFor = (cacheDir: string): string => join(cacheLinksFolder(), folderNameFor(cacheDir));

/** Holds a symlink to the state folder of each running controller that has it outside the default place. */
export const stateLinksFolder = (): string => `${stateHome()}-elsewhere`;
export const stateLinkFor = (stateDir: string): string => join(stateLinksFolder(), folderNameFor(stateDir));

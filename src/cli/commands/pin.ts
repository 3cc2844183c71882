import { FsError, messageOf } from '../../base/errors.js';
import { isComplete, type PinState } from '../../vfs/journaled/read/pinner.js';
import { callCache, findCaches } from '../../admin/find-caches.js';
import { call } from '../../host/control-socket.js';
import { isWithin, locateInMounts, type PathInMount } from '../../host/paths.js';
import { say, showPath, showText, withProgress } from '../output.js';
import { counted, showSize } from '../../base/units.js';

interface PinFlags {
  list?: boolean;
  check?: boolean;
  cacheDir?: string;
}

function describe(mountpoint: string, pin: PinState): string {
  const missing = [
    ...(pin.missingBytes > 0 || pin.unlistedFolders === 0 ? [showSize(pin.missingBytes)] : []),
    ...(pin.unlistedFolders > 0 ? [counted(pin.unlistedFolders, 'folder')] : []),
  ];
  const readiness = isComplete(pin) ? 'all cached' : `${missing.join(' and ')} still to fetch`;
  const state = pin.exists ? `${counted(pin.files, 'file')}, ${showSize(pin.bytes)}, ${readiness}` : 'no longer exists';
  const unfetched = (pin.unfetched ?? []).map(
    ({ path, reason }) => `  cannot fetch ${showPath(mountpoint, path)}: ${showText(reason)}`,
  );
  return [`${showPath(mountpoint, pin.path)}: ${state}`, ...unfetched.sort()].join('\n');
}

function checkAllReadable(pins: PinState[]): void {
  const count = pins.reduce((sum, { unfetched = [] }) => sum + unfetched.length, 0);
  if (count === 0) return;
  const message = `${counted(count, 'name')} could not be fetched, and will be once readable on the server; the rest stays pinned`;
  throw new FsError('EIO', message);
}

async function report(paths: string[], { check, cacheDir }: PinFlags): Promise<void> {
  const pins: PinState[] = [];
  for (const target of (paths.length > 0 ? paths : [undefined]).flatMap((path) => findCaches(path, cacheDir))) {
    const concerns = ({ path }: PinState): boolean =>
      isWithin(`/${path}`, `/${target.path}`) || isWithin(`/${target.path}`, `/${path}`);
    const found = (await callCache(target, 'pins', null)).filter(concerns);
    if (check && target.path && found.length === 0)
      throw new FsError('ENOENT', `${showPath(target.mountpoint, target.path)} is not pinned`);
    for (const pin of found) say(describe(target.mountpoint, pin));
    pins.push(...found);
  }
  if (pins.length === 0 && check)
    throw new FsError('ENOENT', 'nothing is pinned, so nothing is sure to be there offline');
  if (pins.length === 0) say('nothing is pinned');
  if (!check) return;
  checkAllReadable(pins);
  if (!pins.every(isComplete)) throw new FsError('EAGAIN', 'not ready to go offline: connect, and run "jcfs sync"');
  say('ready to go offline');
}

export async function run(paths: string[], flags: PinFlags): Promise<void> {
  if (flags.list || flags.check) return report(paths, flags);
  if (paths.length === 0) throw new FsError('EINVAL', 'name what to pin, or give --list or --check');
  const pins: PinState[] = [];
  await forEach('pin', paths, flags, async ({ mount, path }) => {
    const pin = await withProgress('fetching', (show) => call(mount, 'pin', path, show));
    say(describe(mount.mountpoint, pin));
    pins.push(pin);
  });
  checkAllReadable(pins);
}

export function unpin(paths: string[], flags: PinFlags): Promise<void> {
  return forEach('unpin', paths, flags, ({ mount, path }) => call(mount, 'unpin', path));
}

/** A relay has no mount point, so it is named by its cache. */
function locate(path: string, cacheDir: string | undefined): PathInMount {
  if (cacheDir === undefined) return locateInMounts(path);
  const [target] = findCaches(path, cacheDir);
  if (!target || !('mount' in target)) throw new FsError('EINVAL', 'that cache is not in use: mount it first');
  return target;
}

async function forEach(
  verb: string,
  paths: string[],
  { cacheDir }: PinFlags,
  work: (found: PathInMount) => Promise<void>,
): Promise<void> {
  for (const path of paths) {
    await work(locate(path, cacheDir)).catch((error: unknown) => {
      throw new FsError('EIO', `cannot ${verb} ${path}: ${messageOf(error)}`);
    });
  }
}

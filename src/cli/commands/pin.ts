/** jcfs pin and jcfs unpin */
import { callMount } from '../../admin/call-mount.js';
import { findCaches } from '../../admin/find-caches.js';
import { isComplete, locatePinTarget, pinsOf, type PinState } from '../../admin/pins.js';
import { FsError, messageOf } from '../../base/errors.js';
import { showPath, showText } from '../../base/text.js';
import { counted, showSize } from '../../base/units.js';
import type { PathInMount } from '../../host/mounts.js';
import { say, withProgress } from '../output.js';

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
  const outdated = (pin.outdated ?? []).map(
    (path) => `  ${showPath(mountpoint, path)} keeps changing: offline it is as it was a while ago`,
  );
  return [`${showPath(mountpoint, pin.path)}: ${state}`, ...unfetched.sort(), ...outdated.sort()].join('\n');
}

function checkAllReadable(pins: PinState[]): void {
  const count = pins.reduce((sum, { unfetched = [] }) => sum + unfetched.length, 0);
  if (count === 0) return;
  const message = `${counted(count, 'name')} could not be fetched, and will be tried again; the rest stays pinned`;
  throw new FsError('EIO', message);
}

async function report(paths: string[], { check, cacheDir }: PinFlags): Promise<void> {
  const pins: PinState[] = [];
  for (const target of (paths.length > 0 ? paths : [undefined]).flatMap((path) => findCaches(path, cacheDir))) {
    const found = await pinsOf(target);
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
  await forEachPath('pin', paths, flags, async ({ mount, path }) => {
    const pin = await withProgress('fetching', (show) => callMount(mount, 'pin', path, show));
    say(describe(mount.mountpoint, pin));
    pins.push(pin);
  });
  checkAllReadable(pins);
}

export function unpin(paths: string[], flags: PinFlags): Promise<void> {
  return forEachPath('unpin', paths, flags, ({ mount, path }) => callMount(mount, 'unpin', path));
}

async function forEachPath(
  verb: string,
  paths: string[],
  { cacheDir }: PinFlags,
  work: (found: PathInMount) => Promise<void>,
): Promise<void> {
  for (const path of paths) {
    await work(locatePinTarget(path, cacheDir)).catch((error: unknown) => {
      throw new FsError('EIO', `cannot ${verb} ${path}: ${messageOf(error)}`);
    });
  }
}

/** Finds the process that serves a mount, and its socket. */
import { existsSync, lstatSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { FsError } from '../base/errors.js';
import { isOurs, mountAt, type MountEntry } from '../fuse/mount-table.js';
import type { LastMount } from './last-mount.js';
import { type CallServer, callSocket, type ResultOf, serveCalls } from './calls.js';
import type { ControlCalls } from '../mount/control-calls.js';
import type { Progress } from '../cli/output.js';

/** None depends on the environment, since a mount made by fstab has none in common with a shell. */
function runtimeFolders(uid: number): string[] {
  return [uid === 0 ? '/run/jcfs' : `/run/user/${uid}/jcfs`, `/tmp/jcfs-${uid}`];
}

function isPrivateTo(uid: number, folder: string): boolean {
  try {
    const stat = lstatSync(folder);
    return stat.isDirectory() && stat.uid === uid && (stat.mode & 0o077) === 0;
  } catch {
    return false;
  }
}

/** A folder for sockets that only this user can enter. */
function makeRuntimeFolder(): string {
  const uid = process.geteuid?.() ?? 0;
  const folders = runtimeFolders(uid);
  const usable = folders.find((folder) => {
    try {
      if (existsSync(dirname(folder))) mkdirSync(folder, { mode: 0o700, recursive: true });
    } catch {
      return false;
    }
    return isPrivateTo(uid, folder);
  });
  if (!usable) throw new FsError('EACCES', `neither ${folders.join(' nor ')} can be made private to this user`);
  return usable;
}

const stemOf = (folder: string, { device }: MountEntry): string => join(folder, `mount-${device.replace(':', '-')}`);

function stemsOf(mount: MountEntry): string[] {
  return runtimeFolders(mount.uid).flatMap((folder) => (isPrivateTo(mount.uid, folder) ? stemOf(folder, mount) : []));
}

export function isRunning(pid: number): boolean {
  try {
    return !/\) [ZX] /.test(readFileSync(`/proc/${pid}/stat`, 'latin1'));
  } catch {
    return false;
  }
}

/** Undefined if the process is dead. It is not asked, since a killed one can be left holding its socket. */
function socketOf(mount: MountEntry): string | undefined {
  const sockets = stemsOf(mount).flatMap((stem) => {
    const pid = existsSync(`${stem}.pid`) ? Number(readFileSync(`${stem}.pid`, 'latin1')) : 0;
    return isRunning(pid) ? `${stem}.${pid}.sock` : [];
  });
  return sockets.find((socket) => existsSync(socket));
}

export function isDead(mount: MountEntry): boolean {
  const uid = process.geteuid?.();
  return (uid === 0 || uid === mount.uid) && socketOf(mount) === undefined;
}

/** A relay is reached like a mount, although the kernel knows nothing of it. */
export function relayEntry(pid: number): MountEntry {
  return { mountpoint: '/', type: 'relay', source: '', device: `relay:${pid}`, uid: process.geteuid?.() ?? 0 };
}

export function liveMountOf({ lastMount }: { lastMount: LastMount | undefined }): MountEntry | undefined {
  if (!lastMount || !isRunning(lastMount.pid)) return undefined;
  const mount = lastMount.mountpoint === undefined ? relayEntry(lastMount.pid) : mountAt(lastMount.mountpoint);
  return mount && (isOurs(mount) || mount.type === 'relay') && !isDead(mount) ? mount : undefined;
}

/** The kernel gives the device number to the next mount, so stop listening as soon as this one has gone. */
export async function serveControl(mount: MountEntry, calls: ControlCalls): Promise<CallServer> {
  const stem = stemOf(makeRuntimeFolder(), mount);
  const pidFile = `${stem}.pid`;
  if (existsSync(pidFile)) rmSync(`${stem}.${Number(readFileSync(pidFile, 'latin1'))}.sock`, { force: true });
  const server = await serveCalls(`${stem}.${process.pid}.sock`, calls);
  writeFileSync(pidFile, String(process.pid));
  const stopListening = (): void => {
    server.stopListening();
    if (existsSync(pidFile) && readFileSync(pidFile, 'latin1') === String(process.pid)) rmSync(pidFile);
  };
  return { ...server, stopListening };
}

export async function call<Name extends keyof ControlCalls>(
  mount: MountEntry,
  name: Name,
  request: Parameters<ControlCalls[Name]>[0],
  onProgress?: (progress: Progress) => void,
): Promise<ResultOf<ControlCalls[Name]>> {
  const path = socketOf(mount);
  const gone = new FsError(
    'ENOTCONN',
    `the process of ${mount.mountpoint} has died: mount it again, or run "jcfs umount"`,
  );
  if (!path) throw isDead(mount) ? gone : new FsError('EACCES', `${mount.mountpoint} was mounted by another user`);
  return (await callSocket(path, name, request, gone, onProgress)) as ResultOf<ControlCalls[Name]>;
}

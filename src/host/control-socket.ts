/**
 * Publishes and finds the control socket of a mount. The runtime folder holds STEM.pid, which names the serving
 * process, and STEM.PID.sock. The stem comes from the mount's device number, which any process can look up.
 */
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { MountInfo } from '../fuse/mount-table.js';
import { type CallServer, serveCalls } from './calls.js';
import { isRunning } from './processes.js';
import { makeRuntimeFolder, runtimeFoldersOf } from './runtime-folder.js';

const stemOf = (folder: string, { device }: MountInfo): string => join(folder, `mount-${device.replace(':', '-')}`);

/**
 * The path of the mount's control socket, or undefined if its process is dead. The pid decides that, and not a try at
 * connecting, since a killed process can be left holding its socket.
 */
export function socketOf(mount: MountInfo): string | undefined {
  const sockets = runtimeFoldersOf(mount.uid).flatMap((folder) => {
    const stem = stemOf(folder, mount);
    const pid = existsSync(`${stem}.pid`) ? Number(readFileSync(`${stem}.pid`, 'latin1')) : 0;
    return isRunning(pid) ? `${stem}.${pid}.sock` : [];
  });
  return sockets.find((socket) => existsSync(socket));
}

/** Whether the mount's process is known to have died. Only root can tell for another user's mount. */
export function isDead(mount: MountInfo): boolean {
  const uid = process.geteuid?.();
  return (uid === 0 || uid === mount.uid) && socketOf(mount) === undefined;
}

/** A stand-in mount table entry for a relay, which the kernel does not list, so that commands reach it like a mount. */
export function relayEntry(pid: number): MountInfo {
  return { mountpoint: '/', type: 'relay', source: '', device: `relay:${pid}`, uid: process.geteuid?.() ?? 0 };
}

/** The relays that this user runs. */
export function ourRelays(): MountInfo[] {
  const names = runtimeFoldersOf(process.geteuid?.() ?? 0).flatMap((folder) => readdirSync(folder));
  const pids = new Set(names.flatMap((name) => /^mount-relay-(\d+)\.pid$/.exec(name)?.[1] ?? []));
  return [...pids].map((pid) => relayEntry(Number(pid))).filter((relay) => !isDead(relay));
}

/** Serves `calls` on the mount's socket. Stop listening once it is unmounted: the kernel reuses the device number. */
export async function serveControl(mount: MountInfo, calls: object): Promise<CallServer> {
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

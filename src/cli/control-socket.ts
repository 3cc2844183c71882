/** How commands reach the process of a mount: one call for each connection, in lines of JSON. */
import { once } from 'node:events';
import { existsSync, lstatSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Duplex } from 'node:stream';
import { type ErrorCode, FsError, toFsError } from '../base/errors.js';
import type { MountEntry } from '../fuse/mount-table.js';
import { listen } from '../styx/transport.js';
import type { ControlCalls } from './control-calls.js';
import type { Progress } from './output.js';

export type Call<Request, Result> = (request: Request, onProgress: (progress: Progress) => void) => Promise<Result>;

type Message = { progress: Progress } | { result?: unknown } | { error: { code: ErrorCode; message: string } };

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
export function makeRuntimeFolder(): string {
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

async function answer(stream: Duplex, calls: ControlCalls): Promise<void> {
  const send = (message: Message): unknown => stream.writable && stream.write(`${JSON.stringify(message)}\n`);
  // A command may be interrupted at any time. What it began goes on.
  const lines = createInterface(stream).on('error', () => undefined);
  stream.on('error', () => undefined);
  try {
    const [line] = (await once(lines, 'line')) as [string];
    const { name, request } = JSON.parse(line) as { name: keyof ControlCalls; request: never };
    if (!Object.hasOwn(calls, name))
      throw new FsError('ENOSYS', 'the mount runs another version of jcfs: mount it again');
    send({ result: await calls[name](request, (progress) => send({ progress })) });
  } catch (error) {
    const { code, message } = toFsError(error);
    send({ error: { code, message } });
  }
  await new Promise((resolve) => stream.end(resolve));
}

export interface ControlServer {
  /** The kernel gives the device number to the next mount, so the socket must go as soon as this one has. */
  stopListening(): void;
  /** Resolves once the calls under way have been answered. */
  drained(): Promise<unknown>;
}

export async function serveControl(mount: MountEntry, calls: ControlCalls): Promise<ControlServer> {
  const stem = stemOf(makeRuntimeFolder(), mount);
  const [pidFile, path] = [`${stem}.pid`, `${stem}.${process.pid}.sock`];
  const answering = new Set<Promise<void>>();
  if (existsSync(pidFile)) rmSync(`${stem}.${Number(readFileSync(pidFile, 'latin1'))}.sock`, { force: true });
  const listener = await listen({ transport: 'unix', path, aname: '' }, (stream) => {
    const done = answer(stream, calls).finally(() => answering.delete(done));
    answering.add(done);
  });
  writeFileSync(pidFile, String(process.pid));
  return {
    stopListening() {
      listener.close();
      if (existsSync(pidFile) && readFileSync(pidFile, 'latin1') === String(process.pid)) rmSync(pidFile);
    },
    drained: () => Promise.all(answering),
  };
}

export async function call<Name extends keyof ControlCalls>(
  mount: MountEntry,
  name: Name,
  request: Parameters<ControlCalls[Name]>[0],
  onProgress?: (progress: Progress) => void,
): Promise<Awaited<ReturnType<ControlCalls[Name]>>> {
  const path = socketOf(mount);
  const gone = new FsError(
    'ENOTCONN',
    `the process of ${mount.mountpoint} has died: mount it again, or run "jcfs umount"`,
  );
  if (!path) throw isDead(mount) ? gone : new FsError('EACCES', `${mount.mountpoint} was mounted by another user`);
  const socket = connect(path);
  try {
    await once(socket, 'connect').catch(() => Promise.reject(gone));
    socket.write(`${JSON.stringify({ name, request })}\n`);
    for await (const line of createInterface(socket)) {
      const message = JSON.parse(line) as Message;
      if ('error' in message) throw new FsError(message.error.code, message.error.message);
      if ('progress' in message) onProgress?.(message.progress);
      else return message.result as Awaited<ReturnType<ControlCalls[Name]>>;
    }
    throw gone;
  } finally {
    socket.destroy();
  }
}

/**
 * Finds in /proc the files of a mount that processes have open or mapped, since the kernel sends a journaled mount no
 * opens. Nothing here makes a request of the mount. Reading a process's maps can wait for one, so no call is synchronous.
 */
import { readdir, readFile, readlink } from 'node:fs/promises';
import type { MountInfo } from '../base/mount-info.js';

type Uses = Map<number, 'open' | 'running'>;

/** A process may end at any moment, or belong to someone else. */
const orNothing = <T>(work: Promise<T>): Promise<T | undefined> => work.catch(() => undefined);

async function addMapped(uses: Uses, pid: string, device: string): Promise<boolean> {
  const maps = await orNothing(readFile(`/proc/${pid}/maps`, 'latin1'));
  const hex = device.replace(/\d+/g, (number) => Number(number).toString(16).padStart(2, '0'));
  for (const line of maps?.includes(` ${hex} `) ? maps.split('\n') : []) {
    const [, permissions = '', , itsDevice, ino] = line.split(' ', 5);
    if (itsDevice === hex && uses.get(Number(ino)) !== 'running')
      uses.set(Number(ino), permissions.includes('x') ? 'running' : 'open');
  }
  return Boolean(maps);
}

async function addOpen(uses: Uses, pid: string, mountpoint: string, suspects: ReadonlySet<number>): Promise<void> {
  const add = async (fd: string): Promise<void> => {
    const path = await orNothing(readlink(`/proc/${pid}/fd/${fd}`));
    if (!path?.startsWith('/') || /^\/(dev\/(null|pts|tty)|proc\/|sys\/)/.test(path)) return;
    const info = await orNothing(readFile(`/proc/${pid}/fdinfo/${fd}`, 'latin1'));
    const [ino, isBelow] = [Number(/^ino:\s*(\d+)/m.exec(info ?? '')?.[1]), path.startsWith(`${mountpoint}/`)];
    // Before Linux 5.14 the inode number is missing, so any of the suspects may be the file.
    const found = Number.isNaN(ino) ? (isBelow && info ? suspects : []) : isBelow || suspects.has(ino) ? [ino] : [];
    for (const each of found) if (!uses.has(each)) uses.set(each, 'open');
  };
  for (const fd of (await orNothing(readdir(`/proc/${pid}/fd`))) ?? []) await add(fd);
}

/**
 * The uses by inode number. A container may have the mount at another path, so an open file with the number of one of the
 * `suspects` counts wherever it is. Without `suspects`, only mappings are looked for.
 */
export async function findFileUses({ mountpoint, device }: MountInfo, suspects?: ReadonlySet<number>): Promise<Uses> {
  const uses: Uses = new Map();
  for (const pid of (await orNothing(readdir('/proc'))) ?? []) {
    if (!/^\d+$/.test(pid) || Number(pid) === process.pid) continue;
    if ((await addMapped(uses, pid, device)) && suspects) await addOpen(uses, pid, mountpoint, suspects);
  }
  return uses;
}

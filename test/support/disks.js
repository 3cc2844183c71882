import { mkdirSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { mountAt, mountTable } from '../../dist/fuse/mount-table.js';
import { eventually, run, succeed } from './processes.js';

/** Columns of a block device's `stat` file. */
const WRITES = 4;
const WRITTEN_SECTORS = 6;
const IN_FLIGHT = 8;
const DISCARDS = 11;

/** Retries while a call under way, or a child of a killed process, keeps the filesystem busy. */
async function unmountWhenIdle(path) {
  let last;
  const isUnmounted = async () => (last = await run('umount', [path])).status === 0;
  await eventually(isUnmounted, 15_000).catch(() => Promise.reject(new Error(last.stderr)));
}

/** An ext4 image. Its loop device lasts for as long as it is mounted. */
class Disk {
  constructor(image) {
    this.image = image;
  }

  async mount(path = this.path) {
    this.path = path;
    mkdirSync(path, { recursive: true });
    await succeed('mount', ['-t', 'ext4', '-o', 'loop', this.image, path]);
    return this;
  }

  unmount() {
    return unmountWhenIdle(this.path);
  }

  /** A number that changes with each write that reaches the image. Undefined while a request is under way. */
  get writeCount() {
    const text = readFileSync(`/sys/dev/block/${mountAt(this.path).device}/stat`, 'latin1');
    const stat = text.trim().split(/\s+/).map(Number);
    // Mounting writes to the superblock.
    if (stat[WRITES] === 0) throw new Error(`the kernel does not count the writes to ${this.image}`);
    return stat[IN_FLIGHT] > 0 ? undefined : stat[WRITES] + stat[WRITTEN_SECTORS] + stat[DISCARDS];
  }
}

/** Makes disks for a rig, and at its end unmounts every filesystem below its folder. Needs root. */
export class Disks {
  #count = 0;

  /** The loop devices that no mount owns. */
  devices = [];

  constructor(folder) {
    this.folder = folder;
  }

  static async of(rig) {
    const disks = new Disks(join(rig.root, 'images'));
    rig.cleanups.push(async () => {
      const mounts = mountTable().filter(({ mountpoint }) => mountpoint.startsWith(`${rig.root}/`));
      for (const { mountpoint } of mounts.reverse()) await succeed('umount', ['--lazy', mountpoint]);
      for (const device of disks.devices) await succeed('losetup', ['--detach', device]);
    });
    mkdirSync(disks.folder);
    // In memory, a flush or a copy of an image waits for no real disk.
    await succeed('mount', ['-t', 'tmpfs', 'images', disks.folder]);
    return disks;
  }

  /** Makes an empty disk. All disks get the same creation time, so that their roots look alike. */
  async make(size = '128M', inodes = undefined) {
    const disk = new Disk(join(this.folder, `${++this.#count}.img`));
    const env = { E2FSPROGS_FAKE_TIME: '1700000000' };
    const layout = [
      '-b',
      '4096',
      '-I',
      '256',
      '-m',
      '0',
      '-E',
      'lazy_itable_init=0',
      ...(inodes ? ['-N', String(inodes)] : []),
    ];
    await succeed('mkfs.ext4', ['-q', ...layout, disk.image, size], { env });
    await succeed('debugfs', ['-w', '-R', 'rmdir lost+found', disk.image], { env });
    return disk;
  }

  /** Makes an empty image with that `mkfs` command, and resolves to its loop device. */
  async makeDevice(size, mkfs, ...flags) {
    const image = join(this.folder, `${++this.#count}.img`);
    await succeed('truncate', ['--size', size, image]);
    await succeed(mkfs, [...flags, image]);
    this.devices.push((await succeed('losetup', ['--find', '--show', image])).trim());
    return this.devices.at(-1);
  }
}

/**
 * Copies the images of mounted disks as they stand, without a flush. Resolves to a function that replaces the disks
 * with the copies, which lack whatever was only in the page cache.
 */
export async function captureDisks(disks) {
  const copyOf = ({ image }) => `${image}.copy`;
  const writeCounts = () => disks.map((disk) => disk.writeCount);
  // A copy that races with the kernel's writeback is not a state that any power cut leaves.
  await eventually(async () => {
    const before = writeCounts();
    if (before.includes(undefined)) return false;
    for (const disk of disks) await succeed('cp', ['--sparse=always', disk.image, copyOf(disk)]);
    return writeCounts().every((count, index) => count === before[index]);
  });
  return async () => {
    for (const disk of disks) {
      await disk.unmount();
      renameSync(copyOf(disk), disk.image);
      await disk.mount();
    }
  };
}

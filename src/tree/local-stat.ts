import { crc32 } from 'node:zlib';
import { joinTime, typeOf } from '../base/attributes.js';
import { formatBackingId } from '../base/backing-ids.js';
import { checked, native } from '../base/native.js';
import { FilesystemType, mountOf } from './local-mount.js';
import type { TreeStat } from './tree.js';

const { EXFAT, FAT, FUSE, OVERLAYFS } = FilesystemType;
/** The filesystems that may number their inodes afresh each time that they are mounted. */
const RENUMBERING: bigint[] = [EXFAT, FAT, FUSE, OVERLAYFS];

interface Volume {
  isOverlay: boolean;
  numbering: string | undefined;
}

type Fields = Record<
  | 'device' | 'inode' | 'handle' | 'mode' | 'nlink' | 'uid' | 'gid' | 'rdev' | 'size' | 'blocks'
  | 'atime' | 'atimeNs' | 'mtime' | 'mtimeNs' | 'ctime' | 'ctimeNs' | 'btime' | 'btimeNs',
  bigint
>; // prettier-ignore

const raw = new BigInt64Array(18);
const rawBytes = Buffer.from(raw.buffer);

function describe(fd: number): Fields {
  checked(native().describe(fd, rawBytes));
  const at = (index: number): bigint => raw[index] as bigint;
  return {
    device: at(0), inode: at(1), handle: at(2), mode: at(3), nlink: at(4), uid: at(5), gid: at(6), rdev: at(7),
    size: at(8), blocks: at(9), atime: at(10), atimeNs: at(11), mtime: at(12), mtimeNs: at(13),
    ctime: at(14), ctimeNs: at(15), btime: at(16), btimeNs: at(17),
  }; // prettier-ignore
}

export const pathOfDescriptor = (fd: number): string => `/proc/self/fd/${fd}`;

/** Gives the attributes, backing id and volume of the objects below one root folder. */
export class LocalStat {
  readonly #root: Fields;
  readonly #volumes = new Map<bigint, Volume>();
  #hasSeenOtherVolumes = false;

  constructor(rootFd: number) {
    this.#root = describe(rootFd);
  }

  get hasSeenOtherVolumes(): boolean {
    return this.#hasSeenOtherVolumes;
  }

  /** Call it when something has been mounted, since another filesystem may have a known device number now. */
  forgetVolumes(): void {
    this.#volumes.clear();
  }

  of(fd: number): TreeStat {
    const found = describe(fd);
    const mode = Number(found.mode);
    const { isOverlay, numbering } = this.#volumeOf(fd, found.device);
    // The root's device number may differ after a reboot, so it is left out of backing ids.
    const device = found.device === this.#root.device ? 0n : found.device;
    return {
      backingId: formatBackingId({
        device,
        inode: found.inode,
        type: typeOf(mode) >> 12,
        // overlayfs gives a file a new birth time and handle when it is first written.
        incarnation: isOverlay ? 0n : BigInt.asUintN(64, found.handle ^ joinTime(found.btime, found.btimeNs)),
        // The root's id must outlast a mount, since the export is known by it.
        numbering: device === 0n && found.inode === this.#root.inode ? undefined : numbering,
      }),
      volume: isOverlay ? 0 : Number(BigInt.asUintN(32, device)),
      attributes: {
        mode,
        nlink: Number(found.nlink),
        uid: Number(found.uid),
        gid: Number(found.gid),
        rdev: Number(BigInt.asUintN(32, found.rdev)),
        size: Math.min(Number(found.size), Number.MAX_SAFE_INTEGER),
        blocks: Number(found.blocks),
        atime: joinTime(found.atime, found.atimeNs),
        mtime: joinTime(found.mtime, found.mtimeNs),
        ctime: joinTime(found.ctime, found.ctimeNs),
      },
    };
  }

  #volumeOf(fd: number, device: bigint): Volume {
    let volume = this.#volumes.get(device);
    if (volume) return volume;
    const { type, bootId, number } = mountOf(fd);
    const numbering = RENUMBERING.includes(type) ? crc32(`${bootId}.${number}`).toString(36) : undefined;
    this.#volumes.set(device, (volume = { isOverlay: type === OVERLAYFS, numbering }));
    this.#hasSeenOtherVolumes ||= device !== this.#root.device;
    return volume;
  }
}

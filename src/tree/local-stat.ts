import { statfsSync } from 'node:fs';
import { joinTime, typeOf } from '../base/attributes.js';
import { checked, native } from '../base/native.js';
import type { TreeStat } from './tree.js';

const OVERLAYFS_MAGIC = 0x794c7630;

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
  readonly #rootDevice: bigint;
  readonly #isOverlay = new Map<bigint, boolean>();

  constructor(rootFd: number) {
    this.#rootDevice = describe(rootFd).device;
  }

  get hasSeenOtherVolumes(): boolean {
    return [...this.#isOverlay.keys()].some((device) => device !== this.#rootDevice);
  }

  of(fd: number): TreeStat {
    const found = describe(fd);
    const mode = Number(found.mode);
    const overlay = this.#onOverlay(fd, found.device);
    // The root's device number may differ after a reboot, so it is left out of backing ids.
    const device = found.device === this.#rootDevice ? 0n : found.device;
    // The file handle and birth time tell apart the objects that have had one inode number. They are left out on
    // overlayfs, which gives a file a new birth time and handle when it is first written.
    const incarnation = overlay ? 0n : BigInt.asUintN(64, found.handle ^ joinTime(found.btime, found.btimeNs));
    return {
      backingId: [device, found.inode, typeOf(mode) >> 12, incarnation].map((part) => part.toString(36)).join('.'),
      volume: overlay ? 0 : Number(BigInt.asUintN(32, device)),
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

  #onOverlay(fd: number, device: bigint): boolean {
    let overlay = this.#isOverlay.get(device);
    if (overlay === undefined) {
      overlay = statfsSync(pathOfDescriptor(fd)).type === OVERLAYFS_MAGIC;
      this.#isOverlay.set(device, overlay);
    }
    return overlay;
  }
}

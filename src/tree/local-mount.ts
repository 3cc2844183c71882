import { readFileSync } from 'node:fs';
import { checked, native } from '../base/native.js';

/** The `f_type` of statfs(2). */
export const FilesystemType = {
  BCACHEFS: 0xca451a4en,
  BTRFS: 0x9123683en,
  EXFAT: 0x2011bab0n,
  EXT4: 0xef53n,
  F2FS: 0xf2f52010n,
  FAT: 0x4d44n,
  FUSE: 0x65735546n,
  OVERLAYFS: 0x794c7630n,
  TMPFS: 0x01021994n,
  XFS: 0x58465342n,
} as const;

export interface LocalMount {
  bootId: string;
  device: bigint;
  /** Unique within one boot, from Linux 6.8. */
  number: bigint;
  type: bigint;
  fsid: bigint;
}

function readBootId(): string {
  try {
    return readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim();
  } catch {
    // A sandbox may hide the boot id. A power cut is then detected by the export being older than the state.
    return '';
  }
}

/** Describes the mount that holds the descriptor. */
export function mountOf(fd: number): LocalMount {
  const fields = new BigUint64Array(5);
  checked(native().describeMount(fd, Buffer.from(fields.buffer)));
  const [device = 0n, , number = 0n, type = 0n, fsid = 0n] = fields;
  return { bootId: readBootId(), device, number, type, fsid };
}

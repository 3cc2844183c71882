/** Reads the kernel's table of mounts. */
import { readFileSync } from 'node:fs';

export const MOUNT_INFO = '/proc/self/mountinfo';

export interface MountInfo {
  mountpoint: string;
  type: string;
  source: string;
  /** MAJOR:MINOR, which no other mount has at the same time. */
  device: string;
  /** For a FUSE mount, the user who mounted it. Otherwise 0. */
  uid: number;
}

/** Every mount, in the order of mounting. This touches no mounted filesystem, so it works even when one hangs. */
export function mountTable(): MountInfo[] {
  return mountInfoLines().map(parseMountInfo);
}

export const mountInfoLines = (): string[] => readFileSync(MOUNT_INFO, 'utf8').trimEnd().split('\n');

export function parseMountInfo(line: string): MountInfo {
  const unescape = (field = ''): string =>
    field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
  const [head = [], tail = []] = line.split(' - ').map((half) => half.split(' '));
  return {
    mountpoint: unescape(head[4]),
    device: head[2] ?? '',
    type: unescape(tail[0]),
    source: unescape(tail[1]),
    uid: Number(/\buser_id=(\d+)/.exec(tail[2] ?? '')?.[1] ?? 0),
  };
}

import { closeSync, openSync, readSync } from 'node:fs';
import { KiB } from '../../base/bytes.js';

/**
 * The kernel's page size, which is 16 or 64 KiB on some machines. Node has no call for it, so it is read from /proc.
 */
export function pageBytes(): number {
  const start = Buffer.alloc(4 * KiB);
  try {
    const fd = openSync('/proc/self/smaps', 'r');
    readSync(fd, start);
    closeSync(fd);
  } catch {
    // Without /proc, 4 KiB is assumed.
  }
  return Number(/^KernelPageSize:\s*(\d+) kB/m.exec(start.toString('latin1'))?.[1] ?? 4) * KiB;
}

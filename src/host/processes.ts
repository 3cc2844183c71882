/** Tells whether other processes are alive. */
import { readFileSync } from 'node:fs';
import { sleep, systemClock } from '../base/clock.js';

/** A zombie does not count as running. */
export function isRunning(pid: number): boolean {
  try {
    return !/\) [ZX] /.test(readFileSync(`/proc/${pid}/stat`, 'latin1'));
  } catch {
    return false;
  }
}

/** Resolves once the process has exited, or `limitMs` has passed. */
export async function untilExited(pid: number, limitMs: number): Promise<void> {
  for (const deadlineMs = Date.now() + limitMs; isRunning(pid) && Date.now() < deadlineMs;) await sleep(systemClock, 5);
}

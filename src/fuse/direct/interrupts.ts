import { readFileSync } from 'node:fs';
import { constants } from 'node:os';

const { SIGHUP, SIGINT, SIGQUIT, SIGKILL, SIGALRM, SIGTERM } = constants.signals;
const ENDING_SIGNALS = [SIGHUP, SIGINT, SIGQUIT, SIGKILL, SIGALRM, SIGTERM].reduce(
  (mask, signal) => mask | (1n << BigInt(signal - 1)),
  0n,
);

/**
 * The kernel reports every signal, but few programs expect EINTR from a disk because a child ended or a profiler
 * ticked. So a request is given up only for a signal that means to stop its caller.
 */
export function isBeingStopped(pid: number): boolean {
  let status: string;
  try {
    status = readFileSync(`/proc/${pid}/status`, 'latin1');
  } catch {
    // It is out of our sight, in another namespace, and must not be left unable to stop.
    return true;
  }
  const mask = (field: string): bigint => BigInt(`0x${new RegExp(`^${field}:\\s*(\\w+)`, 'm').exec(status)?.[1] ?? 0}`);
  return ((mask('SigPnd') | mask('ShdPnd')) & ~mask('SigBlk') & ENDING_SIGNALS) !== 0n;
}

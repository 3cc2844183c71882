/** Reads from /proc the state of the thread that made a request. */
import { constants as fs, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';

const { SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH } = constants.signals;
/** The default action of every other signal ends the process. */
const HARMLESS_SIGNALS = [SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH].reduce(
  (mask, signal) => mask | (1n << BigInt(signal - 1)),
  0n,
);

/**
 * Returns a reader of the thread's status fields. All are undefined if the thread is not visible, as in another PID
 * namespace.
 */
function statusOf(pid: number): (field: string) => string | undefined {
  try {
    const status = readFileSync(`/proc/${pid}/status`, 'latin1');
    return (field) => new RegExp(`^${field}:\\s*(\\w+)`, 'm').exec(status)?.[1];
  } catch {
    return () => undefined;
  }
}

/** By the number of each system call that opens a file: which of its arguments holds the flags. */
const OPEN_CALLS: Partial<Record<string, Partial<Record<string, number>>>> = {
  x64: { 2: 1, 257: 2 },
  arm64: { 56: 2 },
};
/** How many milliseconds a thread gets to go to sleep after it has sent its request. */
const FALLING_ASLEEP_MS = 200;

/** Whether the thread waits in an open for reading. False if this process may not see that. */
export async function isOpeningToRead(pid: number): Promise<boolean> {
  for (let waitedMs = 0; waitedMs < FALLING_ASLEEP_MS; waitedMs++) {
    let words: string[];
    try {
      words = readFileSync(`/proc/${pid}/syscall`, 'latin1').trim().split(' ');
    } catch {
      return false;
    }
    const [call = '', ...args] = words;
    const flagsAt = OPEN_CALLS[process.arch]?.[call];
    if (call !== 'running') return flagsAt !== undefined && (BigInt(args[flagsAt] ?? 0) & BigInt(fs.O_WRONLY)) === 0n;
    await sleep(1);
  }
  return false;
}

/** More processor time than a thread needs to apply a reply. */
const WAKEUP_RUN_NS = 1_000_000;

/** How long the thread has run, or 0 if the kernel does not tell. */
function runNsOf(pid: number): number {
  try {
    return parseInt(readFileSync(`/proc/${pid}/schedstat`, 'latin1'), 10);
  } catch {
    return 0;
  }
}

/**
 * Whether the thread has a pending signal that will kill it. Only such a signal ends a request with EINTR. The kernel
 * sends INTERRUPT for every signal, but programs do not expect EINTR from a disk, and SA_RESTART does not apply.
 */
export function isBeingKilled(pid: number): boolean {
  const status = statusOf(pid);
  const mask = (field: string): bigint => BigInt(`0x${status(field) ?? 0}`);
  const survived = mask('SigBlk') | mask('SigCgt') | mask('SigIgn') | HARMLESS_SIGNALS;
  return ((mask('SigPnd') | mask('ShdPnd')) & ~survived) !== 0n;
}

/**
 * Call this before a reply wakes the thread. The returned function tells whether the woken thread may still be waiting
 * for a CPU: it is runnable, has had no context switch since, and has hardly run.
 */
export function watchWakeup(pid: number): () => boolean {
  const sample = (): { isRunnable: boolean; switches: string; runNs: number } => {
    const status = statusOf(pid);
    const switches = `${status('voluntary_ctxt_switches')} ${status('nonvoluntary_ctxt_switches')}`;
    return { isRunnable: status('State') === 'R', switches, runNs: runNsOf(pid) };
  };
  const before = sample();
  return () => {
    const { isRunnable, switches, runNs } = sample();
    return isRunnable && switches === before.switches && runNs - before.runNs < WAKEUP_RUN_NS;
  };
}

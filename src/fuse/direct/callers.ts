/** What /proc says of the thread that made a request. */
import { readFileSync } from 'node:fs';
import { constants } from 'node:os';

const { SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH } = constants.signals;
/** The default action of every other signal ends the process. */
const HARMLESS_SIGNALS = [SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH].reduce(
  (mask, signal) => mask | (1n << BigInt(signal - 1)),
  0n,
);

/** Every field is missing for a thread that is out of sight, as in another PID namespace. */
function statusOf(pid: number): (field: string) => string | undefined {
  try {
    const status = readFileSync(`/proc/${pid}/status`, 'latin1');
    return (field) => new RegExp(`^${field}:\\s*(\\w+)`, 'm').exec(status)?.[1];
  } catch {
    return () => undefined;
  }
}

/**
 * The kernel reports every signal, but programs do not expect EINTR from a disk, and SA_RESTART does not help them.
 * So a request is given up only for a signal that will kill its caller.
 */
export function isBeingKilled(pid: number): boolean {
  const status = statusOf(pid);
  const mask = (field: string): bigint => BigInt(`0x${status(field) ?? 0}`);
  const survived = mask('SigBlk') | mask('SigCgt') | mask('SigIgn') | HARMLESS_SIGNALS;
  return ((mask('SigPnd') | mask('ShdPnd')) & ~survived) !== 0n;
}

/** Call it before a reply wakes the thread. The result then tells whether the thread may still be waiting for a CPU. */
export function watchWakeup(pid: number): () => boolean {
  const look = (): { isRunnable: boolean; switches: string } => {
    const status = statusOf(pid);
    const switches = `${status('voluntary_ctxt_switches')} ${status('nonvoluntary_ctxt_switches')}`;
    return { isRunnable: status('State') === 'R', switches };
  };
  const before = look();
  return () => {
    const { isRunnable, switches } = look();
    return isRunnable && switches === before.switches;
  };
}

/** Runs a command again in a process of its own, which lets go of the terminal once it has said how its start went. */
import { spawn } from 'node:child_process';
import { isatty } from 'node:tty';
import { FsError } from '../base/errors.js';
import { hasNative, native } from '../base/native.js';
import { warn } from './output.js';

const MARK = 'JCFS_DAEMON';

export type StartReport = { notice: string } | { failure: string } | { ready: true };

export const isDaemon = process.env[MARK] !== undefined && process.send !== undefined;
export const hasTerminal = isDaemon ? process.env[MARK] === 'terminal' : isatty(0);
delete process.env[MARK];

/**
 * Resolves once the daemon is ready, and rejects with its reason if it gives up. Until then it stays in our session:
 * ssh may need the terminal, and an automounter lets only its own process group near the mount point.
 */
export function startDaemon(): Promise<void> {
  const canLeaveLater = hasNative();
  const env = { ...process.env, [MARK]: hasTerminal && canLeaveLater ? 'terminal' : 'alone' };
  const child = spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
    env,
    detached: !canLeaveLater,
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  });
  let failure: string | undefined;
  return new Promise((resolve, reject) => {
    child.on('message', (report: StartReport) => {
      if ('notice' in report) warn(report.notice);
      else if ('failure' in report) failure = report.failure;
      else {
        child.disconnect();
        child.unref();
        resolve();
      }
    });
    child.on('error', reject);
    // Not before it has ended, so that a second try finds nothing of it left.
    child.on('close', (status, signal) => {
      reject(
        new FsError(
          'EIO',
          failure ?? `the background process ended (${signal ?? status}) without a word: try --foreground`,
        ),
      );
    });
  });
}

export function tellStarter(report: StartReport): Promise<boolean> {
  return new Promise((resolve) =>
    process.connected ? process.send?.(report, undefined, undefined, (error) => resolve(!error)) : resolve(false),
  );
}

/** Resolves to false if whoever started this process is no longer waiting. */
export function becomeDaemon(): Promise<boolean> {
  if (hasNative()) native().newSession();
  return tellStarter({ ready: true });
}

export function untilStopSignal(): Promise<void> {
  return new Promise((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, () => resolve());
  });
}

/**
 * Runs a command in a background process, the daemon. The daemon reports how its start went over Node's IPC channel,
 * to the process that started it.
 */
import { spawn } from 'node:child_process';
import { openSync, readFileSync } from 'node:fs';
import { isatty } from 'node:tty';
import { type ErrorCode, FsError } from '../base/errors.js';
import { hasNative, native } from '../base/native.js';
import type { Progress } from '../host/calls.js';
import { warn } from './output.js';
import { scriptPath } from './scripts.js';
import { showingUploads } from './upload-progress.js';

/** Set for a daemon: to "terminal" if it may prompt on the terminal while it starts, and otherwise to "alone". */
const DAEMON_VARIABLE = 'JCFS_DAEMON';

export type StartReport =
  { notice: string } | { upload: Progress } | { failure: string; code: ErrorCode } | { ready: true };

export const isDaemon = process.env[DAEMON_VARIABLE] !== undefined && process.send !== undefined;
export const hasTerminal = isDaemon ? process.env[DAEMON_VARIABLE] === 'terminal' : isatty(0);
delete process.env[DAEMON_VARIABLE];

/**
 * Runs the current command again as a daemon. Resolves once the daemon is ready, and rejects with its reason if it
 * fails. Until it is ready the daemon stays in this session, because ssh may need the terminal, and an automounter lets
 * only its own process group use the mount point. Leaving the session later takes the addon.
 */
export function startDaemon({ readsInput }: { readsInput: boolean }): Promise<void> {
  const canLeaveLater = hasNative();
  const env = { ...process.env, [DAEMON_VARIABLE]: hasTerminal && canLeaveLater ? 'terminal' : 'alone' };
  const child = spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
    env,
    detached: !canLeaveLater,
    stdio: [readsInput ? 'inherit' : 'ignore', 'ignore', 'ignore', 'ipc'],
  });
  let failure: string | undefined;
  return showingUploads(
    (onUpload) =>
      new Promise((resolve, reject) => {
        child.on('message', (report: StartReport) => {
          if ('notice' in report) warn(report.notice);
          else if ('upload' in report) onUpload(report.upload);
          else if ('failure' in report) failure = report.failure;
          else {
            child.disconnect();
            child.unref();
            resolve();
          }
        });
        child.on('error', reject);
        // A failure is reported only once the daemon has exited, so that a retry finds its locks and sockets gone.
        child.on('close', (status, signal) => {
          reject(
            new FsError(
              'EIO',
              failure ?? `the background process ended (${signal ?? status}) without a word: try --foreground`,
            ),
          );
        });
      }),
  );
}

/**
 * Runs jcfs with `args` as a daemon, with its standard error in `errorFile`, and does not wait for it. The result
 * returns the daemon's error once the daemon has failed and exited, and undefined until then.
 */
export function spawnDaemon(args: string[], errorFile: string): () => FsError | undefined {
  const child = spawn(process.execPath, [scriptPath('main'), ...args], {
    cwd: '/',
    env: { ...process.env, [DAEMON_VARIABLE]: 'alone' },
    detached: true,
    stdio: ['ignore', 'ignore', openSync(errorFile, 'w', 0o600), 'ipc'],
  });
  let reported: FsError | undefined;
  child.on('message', (report: StartReport) => {
    if ('failure' in report) reported = new FsError(report.code, report.failure);
  });
  child.unref();
  child.channel?.unref();
  return () => {
    if (!child.exitCode || child.connected) return undefined;
    if (reported) return reported;
    // A daemon that crashes sends no report, and leaves its stack trace in the file.
    const errorOutput = readFileSync(errorFile, 'utf8').trim();
    return errorOutput === '' ? undefined : new FsError('EIO', errorOutput);
  };
}

/** In a daemon: sends a report to the process that started it. Resolves to false if that process has gone. */
export function tellStarter(report: StartReport): Promise<boolean> {
  return new Promise((resolve) =>
    process.connected ? process.send?.(report, undefined, undefined, (error) => resolve(!error)) : resolve(false),
  );
}

/** In a daemon: leaves the starter's session and reports ready. Resolves to false if the starter has gone. */
export function becomeDaemon(): Promise<boolean> {
  if (hasNative()) native().newSession();
  return tellStarter({ ready: true });
}

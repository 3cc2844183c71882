/** The ssh transport: runs `jcfs ssh-server` through the user's own ssh, and speaks 9P over its standard streams. */
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { Duplex } from 'node:stream';
import { KiB } from '../base/bytes.js';
import { FsError } from '../base/errors.js';
import type { SshAddress } from './address.js';

/** `jcfs ssh-server` prints this before its first byte of 9P. Anything earlier, as from a login script, is skipped. */
export const SSH_READY = '\0jcfs ready\n';

const MAX_PREAMBLE_BYTES = 64 * KiB;
const NOT_FOUND = 127;
const SSH_FAILED = 255;
const LOGIN_REFUSED = /Permission denied|Host key verification failed|Too many authentication/;
const BAD_CONFIGURATION = /Bad configuration option|Bad port|Can't open user config/;

export interface SshOptions {
  /** The ssh command. A shell interprets it, so it may include options. */
  command?: string;
  /** Settings to pass to ssh with -o. */
  options?: readonly string[];
  remoteCommand?: string;
  /** Whether ssh may ask for a password on the terminal. */
  mayPrompt: boolean;
  env: NodeJS.ProcessEnv;
  /** The folder that relative paths in `command` and `options` start from. */
  cwd: string;
}

function start(
  { user, host, port }: SshAddress,
  { command = 'ssh', options = [], remoteCommand = 'jcfs', mayPrompt, env, cwd }: SshOptions,
): ChildProcessWithoutNullStreams {
  const settings = [
    ...(mayPrompt ? [] : ['BatchMode=yes']),
    ...options,
    'ClearAllForwardings=yes',
    'RemoteCommand=none',
  ];
  const target = [...(user === undefined ? [] : ['-l', user]), ...(port === undefined ? [] : ['-p', String(port)])];
  // The folder is sent on the standard input, so no shell on either side ever sees it.
  const args = [
    '-T',
    '-x',
    ...settings.flatMap((setting) => ['-o', setting]),
    ...target,
    '--',
    host,
    `${remoteCommand} ssh-server`,
  ];
  // With no terminal and no askpass program, nothing can prompt: not even the ssh that connects to a jump host.
  const sshEnv = mayPrompt ? env : { ...env, SSH_ASKPASS_REQUIRE: 'never' };
  // An ssh that may prompt stays in the terminal's session, so it must ignore a Ctrl-C or a hang-up there.
  return spawn('/bin/sh', ['-c', `trap '' HUP INT QUIT; exec ${command} "$@"`, 'ssh', ...args], {
    detached: !mayPrompt,
    env: sshEnv,
    cwd: existsSync(cwd) ? cwd : '/',
  });
}

/**
 * Turns the end of ssh into an error. EACCES and ENXIO mean that retrying is useless (see `isConnectionRejected`), and ENOTCONN
 * that the server may come back. ssh exits with 255 for every failure of its own, and a shell with 127 for a missing
 * command on either machine, so only the text on standard error can tell the cases apart. It is parsed here alone.
 */
function exitError({ host }: SshAddress, status: number | null, stderr: string): FsError {
  const last = stderr.trim().split(/\r?\n/).at(-1) || `ssh ended with status ${status}`;
  if (status === NOT_FOUND && last.startsWith('ssh: ')) return new FsError('ENXIO', `ssh cannot be run here (${last})`);
  if (status === NOT_FOUND) {
    return new FsError(
      'ENXIO',
      `jcfs is not installed on ${host}, or not on the PATH that ssh gives it (${last}): ` +
        'install it, or give --remote-command',
    );
  }
  if (status === SSH_FAILED && LOGIN_REFUSED.test(stderr))
    return new FsError(
      'EACCES',
      `ssh: ${last} In the background it can ask nothing: use a key in an agent, or mount from a terminal`,
    );
  if (status === SSH_FAILED && BAD_CONFIGURATION.test(stderr)) return new FsError('ENXIO', `ssh: ${last}`);
  return last.startsWith('jcfs: ')
    ? new FsError('ENXIO', `on ${host}, ${last.slice('jcfs: '.length)}`)
    : new FsError('ENOTCONN', last);
}

export function dialSsh(address: SshAddress, options: SshOptions): Duplex {
  const child = start(address, options);
  let stderr = '';
  let preamble: Buffer | undefined = Buffer.alloc(0);
  const stream = new Duplex({
    read: () => child.stdout.resume(),
    // A write error is ignored: it means that ssh is exiting, and the exit status gives the reason.
    writev: (chunks, done) =>
      child.stdin.write(Buffer.concat(chunks.map(({ chunk }) => chunk as Buffer)), () => done()),
    destroy(error, done) {
      child.stdin.destroy();
      child.kill();
      done(error);
    },
  });
  const forward = (bytes: Buffer): unknown => bytes.length === 0 || stream.push(bytes) || child.stdout.pause();
  child.stdout.on('data', (chunk: Buffer) => {
    if (!preamble) return void forward(chunk);
    const seen = Buffer.concat([preamble.subarray(-MAX_PREAMBLE_BYTES), chunk]);
    const at = seen.indexOf(SSH_READY);
    preamble = at < 0 ? seen : undefined;
    if (at >= 0) forward(seen.subarray(at + SSH_READY.length));
  });
  child.stderr.on('data', (chunk: Buffer) => (stderr = (stderr + chunk.toString()).slice(-4 * KiB)));
  child.stdin.on('error', () => undefined).write(`${JSON.stringify({ folder: address.folder })}\n`);
  child.on('error', (error) => stream.destroy(error));
  child.on('close', (status) => stream.destroy(exitError(address, status, stderr)));
  return stream;
}

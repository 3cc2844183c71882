/** The ssh transport: runs `jcfs ssh-server` through the user's own ssh, and speaks 9P over its standard streams. */
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { Duplex } from 'node:stream';
import { KiB } from '../base/bytes.js';
import type { Clock } from '../base/clock.js';
import { FsError, hasCode, toFsError } from '../base/errors.js';
import type { SshAddress } from './address.js';
import { UPLOAD_CUE, type Uploader, UPLOADING_COMMAND } from './ssh-upload.js';

/** `jcfs ssh-server` prints this before its first byte of 9P. Anything earlier, as from a login script, is skipped. */
export const SSH_READY = '\0jcfs ready\n';

const MAX_PREAMBLE_BYTES = 64 * KiB;
const NOT_FOUND = 127;
const SSH_FAILED = 255;
const LOGIN_REFUSED = /Permission denied \(|Host key verification failed|Too many authentication/;
const NODE_MISSING = /\bnode\W*: (No such file|(command )?not found)/;
/** The line that matters in what Node prints as it dies. */
const CRASH_REASON = /^(?:# )?((?:\w*Error\b|fatal ).*)/im;
const ONLY_SFTP = /allows sftp connections only/;
const BAD_CONFIGURATION = /[Bb]ad configuration option|Bad port|^command-line:? line 0:|Can't open user config/m;
/** What native-deps/askpass prints before and after a question. */
const ASKPASS_MARK = /jcfs-askpass: (asked|answered)\n/g;

export interface SshOptions {
  /** The ssh command. A shell interprets it, so it may include options. */
  command?: string;
  configFile?: string;
  /** Settings to pass to ssh with -o. */
  options?: readonly string[];
  remoteCommand?: string;
  /** Given if a controller may be sent to a server that has no jcfs. */
  uploader?: Uploader;
  /** Whom ssh may ask for a password. */
  asking: 'terminal' | 'askpass' | 'nobody';
  /** Whether to use the shared connection of ssh's ControlMaster. */
  sharing: 'asConfigured' | 'never' | 'only';
  env: NodeJS.ProcessEnv;
  /** The folder that relative paths in `command` and `options` start from. */
  cwd: string;
}

export interface SshEnding {
  /** Why ssh ended. Undefined if the stream was closed first. */
  error: FsError | undefined;
  /** Whether the far end had started. */
  wasReady: boolean;
  /** Whether ssh was waiting for an askpass program. */
  wasAsking: boolean;
  silentMs: number;
}

/** ssh takes the first value of a setting, so these come before the user's. */
const DEMANDS = {
  // A quiet ssh does not say that a login was refused, and a verbose one buries it.
  always: ['LogLevel=INFO'],
  terminal: [],
  askpass: ['NumberOfPasswordPrompts=1'],
  nobody: ['BatchMode=yes'],
  asConfigured: [],
  never: ['ControlPath=none'],
  only: ['ControlMaster=no', 'ProxyCommand=false'],
};
/**
 * These come after the user's. With ControlPersist, an ssh that becomes a master leaves that role to a process of its own, so
 * ending this one ends no other login. The keep-alives end such a master once its link is dead.
 */
const DEFAULTS = ['ServerAliveInterval=15', 'ControlPersist=60', 'ClearAllForwardings=yes', 'RemoteCommand=none'];

function start(
  { user, host, port }: SshAddress,
  {
    command = 'ssh',
    configFile,
    options = [],
    remoteCommand = 'jcfs',
    uploader,
    asking,
    sharing,
    env,
    cwd,
  }: SshOptions,
): ChildProcessWithoutNullStreams {
  const settings = [...DEMANDS.always, ...DEMANDS[asking], ...DEMANDS[sharing], ...options, ...DEFAULTS];
  const target = [...(user === undefined ? [] : ['-l', user]), ...(port === undefined ? [] : ['-p', String(port)])];
  // The folder is sent on the standard input, so no shell on either side ever interprets it.
  const args = [
    '-T',
    '-x',
    ...(configFile === undefined ? [] : ['-F', configFile]),
    ...settings.flatMap((setting) => ['-o', setting]),
    ...target,
    '--',
    host,
    uploader ? UPLOADING_COMMAND : `${remoteCommand} ssh-server`,
  ];
  // With no terminal and no askpass program, nothing can prompt: not even the ssh that connects to a jump host.
  const sshEnv =
    asking === 'terminal' ? env : { ...env, SSH_ASKPASS_REQUIRE: asking === 'askpass' ? 'force' : 'never' };
  // An ssh that may prompt stays in the terminal's session, so it must ignore a Ctrl-C or a hang-up there.
  return spawn('/bin/sh', ['-c', `trap '' HUP INT QUIT; exec ${command} "$@"`, 'ssh', ...args], {
    detached: asking !== 'terminal',
    env: sshEnv,
    cwd: existsSync(cwd) ? cwd : '/',
  });
}

const lastLine = (text: string): string | undefined => text.trim().split(/\r?\n/).at(-1);

/**
 * Turns the end of ssh into an error. EACCES and ENXIO mean that retrying is useless (see `isConnectionRejected`), and ENOTCONN
 * that the server may come back. ssh exits with 255 for every failure of its own, and a shell with 127 for a missing
 * command on either machine, so only the text on standard error can tell the cases apart. It is parsed here alone.
 */
function exitError({ host }: SshAddress, status: number | null, stderr: string, preamble = ''): FsError {
  const last = lastLine(stderr) || `ssh ended with status ${status}`;
  if (status === NOT_FOUND && last.startsWith('ssh: ')) return new FsError('ENXIO', `ssh cannot be run here (${last})`);
  if (status === NOT_FOUND && NODE_MISSING.test(last)) {
    return new FsError(
      'ENXIO',
      `on ${host}, jcfs does not find Node on the PATH that ssh gives it (${last}): ` +
        'give --remote-command "/path/to/node /path/to/jcfs", or let the mount upload a controller',
    );
  }
  if (ONLY_SFTP.test(preamble))
    return new FsError('ENXIO', `${host} allows this account only SFTP, and jcfs needs to run a command there`);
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
      `ssh: ${last} Use a key in an agent, SSH_ASKPASS or --password-command. "jcfs sync" has a mount try again`,
    );
  if (status === SSH_FAILED && BAD_CONFIGURATION.test(stderr)) return new FsError('ENXIO', `ssh: ${last}`);
  if (last.startsWith('jcfs: ')) return new FsError('ENXIO', `on ${host}, ${last.slice('jcfs: '.length)}`);
  // A shell that admits nobody says so on standard output.
  const said = CRASH_REASON.exec(stderr)?.[1] ?? [lastLine(preamble), lastLine(stderr)].filter(Boolean).join('; ');
  const hasCommandFailed = status && status !== SSH_FAILED && said;
  return new FsError('ENOTCONN', hasCommandFailed ? `the command on ${host} has failed (${said})` : last);
}

/** An askpass program outlives its ssh, and so would its dialog. It is in the process group that ssh leads. */
function endQuestion({ pid }: ChildProcessWithoutNullStreams): void {
  try {
    if (pid !== undefined) process.kill(-pid);
  } catch (error) {
    if (!hasCode(error, 'ESRCH')) throw error;
  }
}

/** `onEnd` is called once, and returns the error that the stream ends with. */
export function dialSsh(
  address: SshAddress,
  options: SshOptions,
  clock: Clock,
  onEnd: (ending: SshEnding) => FsError | undefined,
): Duplex {
  const child = start(address, options);
  let stderr = '';
  let isAsking = false;
  let heardMs = clock.now();
  let exit: FsError | undefined;
  let preamble: Buffer | undefined = Buffer.alloc(0);
  const { uploader } = options;
  let isHeld = uploader !== undefined;
  const sendRequest = (): unknown => child.stdin.write(`${JSON.stringify({ folder: address.folder })}\n`);
  const stream = new Duplex({
    read: () => child.stdout.resume(),
    // A write error is ignored: it means that ssh is exiting, and the exit status gives the reason.
    writev: (chunks, done) =>
      child.stdin.write(Buffer.concat(chunks.map(({ chunk }) => chunk as Buffer)), () => done()),
    destroy(error, done) {
      child.stdin.destroy();
      if (isAsking) endQuestion(child);
      child.kill();
      uploader?.finish(child.stdin, exit);
      done(onEnd({ error: exit, wasReady: !preamble, wasAsking: isAsking, silentMs: clock.now() - heardMs }) ?? error);
    },
  });
  const forward = (bytes: Buffer): unknown => bytes.length === 0 || stream.push(bytes) || child.stdout.pause();
  // 9P is held back until the controller reads it, and not the shell that would receive an upload.
  if (uploader) stream.cork();
  const release = (): void => {
    uploader?.finish(child.stdin);
    if (isHeld) stream.uncork();
    isHeld = false;
  };
  const followCues = (seen: Buffer): Buffer => {
    const match = uploader && isHeld ? UPLOAD_CUE.exec(seen.toString('latin1')) : null;
    if (!match) return seen;
    const [line, cue, detail = ''] = match;
    if (cue === 'start') {
      stderr = '';
      sendRequest();
      release();
    } else
      uploader
        ?.answer(cue as 'ask' | 'send', detail, child.stdin)
        .catch((error: unknown) => stream.destroy((exit = toFsError(error))));
    return followCues(seen.subarray(match.index + line.length));
  };
  child.stdout.on('data', (chunk: Buffer) => {
    heardMs = clock.now();
    if (!preamble) return void forward(chunk);
    const seen = Buffer.concat([preamble.subarray(-MAX_PREAMBLE_BYTES), chunk]);
    const at = seen.indexOf(SSH_READY);
    preamble = at < 0 ? followCues(seen) : undefined;
    if (at < 0) return;
    release();
    forward(seen.subarray(at + SSH_READY.length));
  });
  child.stderr.on('data', (chunk: Buffer) => {
    const text = stderr + chunk.toString();
    for (const [, mark] of text.matchAll(ASKPASS_MARK)) isAsking = mark === 'asked' && preamble !== undefined;
    stderr = text.replace(ASKPASS_MARK, '').slice(-4 * KiB);
  });
  child.stdin.on('error', () => undefined);
  sendRequest();
  child.on('error', (error) => stream.destroy(error));
  child.on('close', (status) => stream.destroy((exit = exitError(address, status, stderr, preamble?.toString()))));
  return stream;
}

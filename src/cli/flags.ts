/** The flags, argument parsers and help examples that several commands share. */
import { readSync } from 'node:fs';
import { isatty } from 'node:tty';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { FsError, messageOf } from '../base/errors.js';
import { LOG_LEVELS, type LogLevel } from '../base/log.js';
import { parseDeadline, parseDuration, parseSize } from '../base/units.js';
import { COHERENCE_MODES } from '../mount/coherence.js';
import type { CachingOptions } from '../mount/options.js';
import { looksLikeAddress, parseAddresses } from '../styx/address.js';
import { hasTerminal } from './daemon.js';

const MAX_PASSWORD_BYTES = 1024;

type Action = (...args: never[]) => Promise<void>;

/** An action that imports a module, and calls its export `name`. */
export function lazily<Name extends string = 'run'>(
  load: () => Promise<Record<NoInfer<Name>, Action>>,
  name = 'run' as Name,
): (...args: unknown[]) => Promise<void> {
  return async (...args) => (await load())[name](...(args as never[]));
}

function argument<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  };
}

export const size = argument(parseSize);
export const duration = argument(parseDuration);
export const deadline = argument((text) => parseDeadline(text, Date.now()));
/** The number of an item in a listing. */
export const listed = (text: string): number => {
  if (!/^\d{1,15}$/.test(text)) throw new InvalidArgumentError('give the number that the listing shows');
  return Number(text);
};
export const count = (text: string): number => {
  if (!/^[1-9]\d{0,2}$/.test(text)) throw new InvalidArgumentError('give a whole number, from 1 on');
  return Number(text);
};
export const accountId = (text: string): number => {
  if (!/^\d{1,10}$/.test(text) || Number(text) >= 2 ** 32 - 1)
    throw new InvalidArgumentError('give a number, as "id" prints');
  return Number(text);
};
export const umask = (text: string): number => {
  if (!/^0*[0-7]{1,3}$/.test(text)) throw new InvalidArgumentError('give an octal number, such as 022');
  return parseInt(text, 8);
};
export const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];
export const choice = (flags: string, description: string, choices: readonly string[]): Option =>
  new Option(flags, description).choices(choices);

const examples = new WeakMap<Command, string[]>();

export const examplesOf = (command: Command): string[] => examples.get(command) ?? [];

export function withExamples(command: Command, ...lines: string[]): Command {
  examples.set(command, lines);
  return command.addHelpText('after', `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`);
}

export interface LogFlags {
  logLevel: LogLevel;
  logFile?: string;
}

export function withLogging(command: Command): Command {
  return command
    .addOption(choice('--log-level <level>', 'how much to log', LOG_LEVELS).default('warn'))
    .option('--log-file <file>', 'where to log (default: standard error, or for a background mount its cache folder)')
    .option('--metrics <[host:]port>', 'serve Prometheus metrics at /metrics');
}

export interface CachingFlags
  extends Omit<CachingOptions, 'source' | 'prefetch' | 'log' | 'onNotice' | 'onUpload'>, LogFlags {
  prefetch: 'on' | 'off';
  window?: number;
  sshOption?: string[];
  port?: string;
  compress?: boolean;
  passwordStdin?: boolean;
  metrics?: string;
}

export function withCaching(command: Command): Command {
  return command
    .option('--cache-dir <dir>', 'where to keep the cache (default: below $XDG_CACHE_HOME/jcfs)')
    .option('--cache-size <size>', 'the most that the cache may take (default: 10G)', size)
    .option('--accept', 'go on with this cache, although its export has been moved or replaced')
    .option('--read-only', 'refuse all changes')
    .addOption(
      choice(
        '--coherence <mode>',
        'how the cache is kept right (default: by the server)',
        Object.keys(COHERENCE_MODES),
      ),
    )
    .option('--window <time>', 'for close-to-open: believe what was checked for this long', duration)
    .addOption(choice('--prefetch <on|off>', 'fetch ahead of programs', ['on', 'off']).default('on'))
    .option('--key-file <file>', 'the key for a tls:// address')
    .option('--ssh-command <command>', 'what to run in place of ssh')
    .option('--ssh-option <option>', "for ssh's -o; may be repeated", repeated)
    .option('-p, --port <port>', "ssh's port")
    .option('-C, --compress', 'have ssh compress')
    .option('-F, --ssh-config <file>', "ssh's configuration file")
    .option('--password-command <command>', "a shell command that prints ssh's password, for each login")
    .addOption(new Option('--password-stdin', "read ssh's password from standard input").conflicts('passwordCommand'))
    .option('--remote-command <command>', 'what starts jcfs at the far end of ssh')
    .option('--no-upload', 'fail, rather than send a controller to a server that has no jcfs')
    .option('--upload-dir <dir>', 'where the server keeps that controller (default: ~/.local/share)')
    .option('--trust-ids', 'when the source is a folder: as for serve');
}

/** The first line of standard input. pam_mount ends it with a NUL. It is read by the byte, as the writer may not close. */
function readPassword(): string {
  if (isatty(0)) throw new FsError('EINVAL', '--password-stdin is for a pipe: on a terminal, ssh asks by itself');
  const line = Buffer.alloc(MAX_PASSWORD_BYTES);
  let length = 0;
  while (
    length < line.length &&
    readSync(0, line, length, 1, null) === 1 &&
    ![0, 0x0a].includes(line[length] as number)
  )
    length++;
  if (length === 0) throw new FsError('EINVAL', '--password-stdin found no password on standard input');
  return line.toString('utf8', 0, length);
}

export function cachingOptionsOf(source: string, flags: CachingFlags): CachingOptions {
  // Ignored, the port would leave a mount of another server than the one that was meant.
  if (flags.port !== undefined && !(looksLikeAddress(source) && parseAddresses(source)[0].transport === 'ssh'))
    throw new FsError('EINVAL', '-p is for ssh: give the port in the address');
  return {
    ...flags,
    source,
    prefetch: flags.prefetch === 'on',
    windowMs: flags.window,
    sshOptions: [
      ...(flags.port === undefined ? [] : [`Port=${flags.port}`]),
      ...(flags.compress ? ['Compression=yes'] : []),
      ...(flags.sshOption ?? []),
    ],
    password: flags.passwordStdin ? readPassword() : undefined,
    mayPrompt: hasTerminal,
  };
}

export function withStateDir(command: Command): Command {
  return command
    .option('--state-dir <dir>', 'the state folder of the controller')
    .option('--export <dir>', 'the exported folder or upstream address, if there are several');
}

export function withCacheDir(command: Command): Command {
  return command.option('--cache-dir <dir>', 'the cache, if it is not mounted or not in the default place');
}

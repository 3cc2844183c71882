/** The command line. Each command's code is loaded only when it runs, so that all of them start fast. */
import { readFileSync } from 'node:fs';
import { Command, InvalidArgumentError, Option } from 'commander';
import { messageOf } from '../base/errors.js';
import { LOG_LEVELS } from '../base/log.js';
import { DRIVERS } from '../fuse/driver.js';
import type { ConflictFlags } from './commands/conflicts.js';
import type { MountFlags } from './commands/mount.js';
import type { PinFlags } from './commands/pin.js';
import type { PruneFlags } from './commands/prune.js';
import type { ServeFlags } from './commands/serve.js';
import { isDaemon, startDaemon } from './daemon.js';
import { parseDuration, parseSize } from './units.js';

function argument<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  };
}

const size = argument(parseSize);
const duration = argument(parseDuration);
const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];
const choice = (flags: string, description: string, choices: readonly string[]): Option =>
  new Option(flags, description).choices(choices);
const examples = (...lines: string[]): string => `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`;
const CACHE_DIR = ['--cache-dir <dir>', 'the cache, if it is not mounted or not in the default place'] as const;

function withLogging(command: Command): Command {
  return command
    .addOption(choice('--log-level <level>', 'how much to log', LOG_LEVELS).default('warn'))
    .option('--log-file <file>', 'where to log (default: standard error, or in the background the cache folder)');
}

function addServing(program: Command): void {
  withLogging(program.command('serve'))
    .description('export a folder, and keep a journal for each cache')
    .argument('<dir>', 'the folder to export')
    .option('--listen <address>', 'where to listen; may be repeated', repeated)
    .option('--state-dir <dir>', 'where to keep ids and journals (default: below $XDG_STATE_HOME/jcfs)')
    .option('--read-only', 'refuse all changes')
    .option('--trust-ids', 'let clients set owners and setuid bits, and make device nodes')
    .option('--insecure', 'allow plain TCP beyond loopback')
    .option('--scan-interval <time>', 'how often to look for changes that inotify misses (default: 5m)', duration)
    .option('--expire-after <time>', 'forget a cache that stays away this long (default: 90d)', duration)
    .option('--max-journal <size>', 'forget absent caches while the journal is larger (default: 256M)', size)
    .addHelpText('after', examples('jcfs serve ./export --listen tcp://127.0.0.1:5640'))
    .action(async (folder: string, flags: ServeFlags) => (await import('./commands/serve.js')).run(folder, flags));
}

function addMounting(program: Command): void {
  withLogging(program.command('mount'))
    .description('mount an export, or a local folder')
    .argument('<source>', 'an address or a folder')
    .argument('<mountpoint>')
    .option('--cache-dir <dir>', 'where to keep the cache (default: below $XDG_CACHE_HOME/jcfs)')
    .option('--cache-size <size>', 'the most that the cache may take (default: 10G)', size)
    .option('--foreground', 'stay in the foreground')
    .option('--read-only', 'refuse all changes')
    .addOption(choice('--coherence <mode>', 'how the cache is kept right', ['journal']))
    .addOption(choice('--prefetch <on|off>', 'fetch ahead of programs', ['on', 'off']).default('on'))
    .addOption(choice('--driver <driver>', 'how to talk to the kernel (default: direct, if it is built)', DRIVERS))
    .option('--allow-other', 'let other users into the mount')
    .option('--trust-ids', 'when mounting a folder: as for serve')
    .addHelpText(
      'after',
      examples('jcfs mount tcp://127.0.0.1:5640 ./mnt', 'jcfs mount ./slow-disk ./mnt --cache-size 2G'),
    )
    .action(async (source: string, mountpoint: string, flags: MountFlags) => {
      if (!flags.foreground && !isDaemon) return startDaemon(process.argv.slice(2));
      return (await import('./commands/mount.js')).run(source, mountpoint, flags);
    });

  program
    .command('umount')
    .alias('unmount')
    .description('send what can be sent, unmount, and say what is left')
    .argument('<mountpoint>')
    .option('--lazy', 'unmount even if files are open; further calls on them fail')
    .action(async (mountpoint: string, flags: { lazy?: boolean }) =>
      (await import('./commands/umount.js')).run(mountpoint, flags),
    );

  program
    .command('status')
    .description('show the state of one mount, or of all')
    .argument('[mountpoint]')
    .option('--json', 'print JSON')
    .action(async (path: string | undefined, flags: { json?: boolean }) =>
      (await import('./commands/status.js')).run(path, flags),
    );

  program
    .command('sync')
    .description("wait until our changes are on the server, and the server's show here")
    .argument('<mountpoint>')
    .action(async (path: string) => (await import('./commands/sync.js')).run(path));
}

function addCacheCare(program: Command): void {
  program
    .command('prune')
    .description('free space in a cache; unsent and pinned data stay')
    .argument('[path]', 'a mount point or a path below it (default: all caches)')
    .option(...CACHE_DIR)
    .option('--max-size <size>', 'drop the least recently used until the cache is this small', size)
    .option('--older-than <time>', 'drop what has not been used for this long', duration)
    .option('--all', 'drop all contents, and names and attributes too')
    .option('--dry-run', 'only say what would be freed')
    .addHelpText(
      'after',
      examples('jcfs prune mnt/videos', 'jcfs prune mnt --max-size 1G', 'jcfs prune --older-than 30d'),
    )
    .action(async (path: string | undefined, flags: PruneFlags) =>
      (await import('./commands/prune.js')).run(path, flags),
    );

  program
    .command('pin')
    .description('fetch everything below the paths, and keep it cached and current')
    .argument('[paths...]')
    .option('--list', 'show the pins')
    .option('--check', 'fail unless all that is pinned is cached')
    .option(...CACHE_DIR)
    .addHelpText('after', examples('jcfs pin mnt/thesis', 'jcfs pin --check && echo ready to go offline'))
    .action(async (paths: string[], flags: PinFlags) => (await import('./commands/pin.js')).run(paths, flags));

  program
    .command('unpin')
    .description('let the paths be evicted again')
    .argument('<paths...>')
    .action(async (paths: string[]) => (await import('./commands/pin.js')).unpin(paths));

  program
    .command('conflicts')
    .description('list conflicts, show the difference, or resolve one')
    .argument('[path]', 'a mount point or a path below it (default: all caches)')
    .option('--diff', 'show how the two versions differ')
    .addOption(choice('--keep <side>', 'resolve the conflict at the path', ['mine', 'theirs']))
    .option('--number <n>', 'only the conflict with this number', Number)
    .option('--json', 'print JSON')
    .option(...CACHE_DIR)
    .addHelpText(
      'after',
      examples('jcfs conflicts mnt', 'jcfs conflicts mnt/notes.txt --diff', 'jcfs conflicts mnt/notes.txt --keep mine'),
    )
    .action(async (path: string | undefined, flags: ConflictFlags) =>
      (await import('./commands/conflicts.js')).run(path, flags),
    );

  program
    .command('check')
    .description('verify a cache, and set it aside if it is damaged')
    .argument('[path]', 'a mount point or a cache folder (default: all caches)')
    .option(...CACHE_DIR)
    .action(async (path: string | undefined, flags: { cacheDir?: string }) =>
      (await import('./commands/check.js')).run(path, flags),
    );
}

export function buildProgram(): Command {
  const { version, description } = JSON.parse(
    readFileSync(new URL('../../package.json', import.meta.url), 'utf8'),
  ) as Record<string, string>;
  const program = new Command('jcfs').description(description as string).version(version as string);
  program.configureOutput({
    outputError: (text, write) =>
      write(
        `jcfs: ${text
          .replace(/^error: /, '')
          .trim()
          .replace(/\n/g, ' ')}\n`,
      ),
  });
  addServing(program);
  addMounting(program);
  addCacheCare(program);
  return program;
}

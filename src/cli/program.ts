/** Declares the commands and their flags. A command's code is loaded only when it runs, to keep start-up fast. */
import { readFileSync } from 'node:fs';
import { Argument, type Command, Option } from 'commander';
import { DRIVERS } from '../mount/drivers.js';
import { isDaemon, startDaemon } from './daemon.js';
import { withEtcd } from './etcd-flags.js';
import {
  accountId,
  choice,
  count,
  deadline,
  duration,
  examplesOf,
  lazily,
  listed,
  repeated,
  size,
  umask,
  withCacheDir,
  withCaching,
  withExamples,
  withLogging,
  withStateDir,
} from './flags.js';
import { addGroups } from './group-commands.js';
import { say } from './output.js';
import { completionScript, manualPage, type Shell, SHELLS } from './reference.js';
import { JcfsCommand } from './usage-errors.js';

function addServing(program: Command): void {
  const serve = program
    .command('serve')
    .description('export a folder, and keep a journal for each cache')
    .argument('[dir]', 'the folder to export')
    .option('--upstream <address>', 'stand in front of this 9P server instead')
    .option('--listen <address>', 'where to listen; may be repeated (default: tls://127.0.0.1:5640)', repeated)
    .option('--no-listen', 'be reached only through ssh')
    .option('--state-dir <dir>', 'where to keep ids, journals and keys (default: below $XDG_STATE_HOME/jcfs)')
    .option('--read-only', 'refuse all changes')
    .option('--trust-ids', 'let clients set owners and setuid bits, and make device nodes')
    .option('--insecure', 'allow plain TCP beyond loopback')
    .option(
      '--poll <time>',
      'the pause between scans for changes that nothing reports (default: 5m; never for --upstream)',
      duration,
    )
    .option('--expire-after <time>', 'forget a cache that stays away this long (default: 90d)', duration)
    .option('--max-journal <size>', 'forget absent caches while the journal is larger (default: 256M)', size)
    .option('--exit-when-idle <time>', 'end after this long without a connection', duration)
    .option('--audit-log <file>', 'record which key changes which path, and when')
    .option('--group <name>', 'be a member of this server group, or found it')
    .option('--member <name>', "this server's name in the group")
    .option('--advertise <address>', 'where mounts and other members reach this one (default: the first --listen)')
    .option('--min-copies <n>', 'how many members must have each change (default: a majority)', count)
    .action(lazily(() => import('./commands/serve.js')));
  withExamples(
    withLogging(withEtcd(serve)),
    'jcfs serve ./export',
    'jcfs serve /srv/data --listen tls://0.0.0.0:5640',
    'jcfs serve --upstream tcp://127.0.0.1:564//srv --poll 30s',
    'jcfs serve /srv/data --listen tls://10.0.0.1:5640 --group data --member a --etcd https://10.0.0.9:2379',
  );

  const servers = program
    .command('servers')
    .description('on the server: list the controllers that you run, or stop one');
  const serverCommands = (): Promise<typeof import('./commands/servers.js')> => import('./commands/servers.js');
  servers
    .command('list', { isDefault: true })
    .description('show the controllers that you run')
    .option('--json', 'print JSON')
    .action(lazily(serverCommands));
  withExamples(servers.command('stop'), 'jcfs servers stop ~/projects')
    .description('stop a controller. Its caches keep their journals')
    .argument('<dir>', 'the exported folder, or the state folder')
    .action(lazily(serverCommands, 'stop'));

  const key = program.command('key').description('manage the keys that tls:// clients need');
  const keys = (): Promise<typeof import('./commands/key.js')> => import('./commands/key.js');
  withExamples(
    withStateDir(key.command('add')),
    '(umask 077; jcfs key add laptop >laptop.key)',
    '(umask 077; jcfs key add guest --folder teams/red --expires 30d >guest.key)',
  )
    .description("make a key, and print its file's contents")
    .argument('<name>')
    .option('--read-only', 'let it change nothing')
    .option('--folder <path>', "let it reach only this subfolder, given from the export's root")
    .option('--expires <when>', 'end it after this long, or at this date in UTC', deadline)
    .action(lazily(keys, 'add'));
  withExamples(withStateDir(key.command('renew')), 'jcfs key renew guest --expires 90d')
    .description('give a key a new expiry, even if it has expired')
    .argument('<name>')
    .requiredOption('--expires <when>', 'a time from now, a date in UTC, or never', deadline)
    .action(lazily(keys, 'renew'));
  withStateDir(key.command('list')).description('show the keys').action(lazily(keys, 'list'));
  withStateDir(key.command('revoke'))
    .description('remove a key, and end its connections')
    .argument('<name>')
    .action(lazily(keys, 'revoke'));

  withStateDir(program.command('caches'))
    .description('on the server: list the caches that have a journal, or forget one')
    .option('--forget <uuid>', 'drop its journal; if it returns, it revalidates and keeps its unsent work')
    .option('--json', 'print JSON')
    .action(lazily(() => import('./commands/caches.js')));

  withExamples(program.command('accept'), 'jcfs accept /srv/data', 'jcfs accept ./mnt')
    .description('go on with an exported folder that has been replaced')
    .argument('<path>', 'on the server, the folder; or a mount point, if its status says so')
    .option('--state-dir <dir>', 'the state folder of the controller')
    .action(lazily(() => import('./commands/accept.js')));

  program
    .command('ssh-server', { hidden: true })
    .option('--check')
    .action(lazily(() => import('./commands/ssh-server.js')));
}

function addMounting(program: Command): void {
  const mountHere = lazily(() => import('./commands/mount.js'));
  const mount = withCaching(program.command('mount'))
    .description('mount an export, any 9P server, or a local folder')
    .argument('<source>', 'USER@HOST:DIR, tls://HOST:PORT[/DIR], tcp://HOST:PORT[/ANAME], unix:///PATH, or a folder')
    .argument('<mountpoint>')
    .option('-f, --foreground', 'stay in the foreground')
    .addOption(choice('--driver <driver>', 'how to talk to the kernel (default: direct, if it is built)', DRIVERS))
    .option('--allow-other', 'let other users into the mount')
    .addOption(new Option('--allow-root', 'let root into the mount too').conflicts('allowOther'))
    .option('--uid <n>', "show every file as this user's", accountId)
    .option('--gid <n>', "show every file as this group's", accountId)
    .option('--umask <mask>', 'show every file with all rights but these', umask)
    .option('--sync', "let each write wait for the server's disk, as with O_SYNC")
    .option('--auto-unmount', 'unmount if the process is killed')
    .addOption(
      new Option('-d, --debug', 'stay in the foreground, and log everything').implies({
        foreground: true,
        logLevel: 'debug',
      }),
    )
    .addOption(new Option('-v, --verbose', 'log each connection').implies({ logLevel: 'info' }))
    .addOption(new Option('-s', 'ignored, as jcfs has one thread for requests').hideHelp())
    .option('--noexec', 'let no program be run from the mount')
    .option('--on-conflict <command>', 'run this for each new conflict, with its path as the last argument')
    .option(
      '-o <options>',
      'any of these as fstab has them: ro,allow_other,cache_size=2G. Those of sshfs are understood, and those of ssh go to it',
    )
    .action((source: string, mountpoint: string, flags: { foreground?: boolean; passwordStdin?: boolean }) =>
      flags.foreground || isDaemon
        ? mountHere(source, mountpoint, flags)
        : startDaemon({ readsInput: flags.passwordStdin === true }),
    );
  withExamples(
    withLogging(mount),
    'jcfs mount me@host:projects ./mnt',
    'jcfs mount tls://host:5640 ./mnt --key-file laptop.key --cache-size 2G',
    'jcfs mount tls://a:5640,b:5640,c:5640 ./mnt --key-file laptop.key',
  );

  program
    .command('umount')
    .alias('unmount')
    .description('send what can be sent, unmount, and say what is left')
    .argument('<mountpoint>')
    .option('--lazy', 'unmount even if files are open; further calls on them fail')
    .action(lazily(() => import('./commands/umount.js')));

  const relay = withCaching(program.command('relay'))
    .description('serve a cache as 9P instead of mounting it')
    .argument('<source>', 'as for mount')
    .requiredOption('--listen <address>', 'a tcp:// or unix:// address; may be repeated', repeated)
    .option('--insecure', 'allow plain TCP beyond loopback')
    .action(lazily(() => import('./commands/relay.js')));
  withExamples(withLogging(relay), 'jcfs relay me@host:projects --listen tcp://127.0.0.1:5641');

  program
    .command('status')
    .description('show the state of one mount, or of all')
    .argument('[mountpoint]')
    .option('--json', 'print JSON')
    .action(lazily(() => import('./commands/status.js')));

  program
    .command('sync')
    .description("wait until our changes are on the server, and the server's show here")
    .argument('<mountpoint>')
    .action(lazily(() => import('./commands/sync.js')));

  withExamples(
    program.command('watch'),
    'jcfs watch mnt/src',
    'jcfs watch mnt/src --json --position-file ~/.src-position',
  )
    .description('print the changes below a path as they happen, wherever they are made')
    .argument('<path>')
    .option('--json', 'print a line of JSON, with a position, for each')
    .option('--since <position>', 'resume from there')
    .option('--position-file <file>', 'resume from the position in this file, and keep it current')
    .action(lazily(() => import('./commands/watch.js')));
}

function addCacheMaintenance(program: Command): void {
  const anyCache = 'a mount point or a path below it (default: all caches)';
  withExamples(
    withCacheDir(program.command('prune')),
    'jcfs prune mnt/videos',
    'jcfs prune mnt --max-size 1G',
    'jcfs prune --older-than 30d',
  )
    .description('free space in a cache; unsent and pinned data stay')
    .argument('[path]', anyCache)
    .option('--max-size <size>', 'drop the least recently used until the cache is this small', size)
    .option('--older-than <time>', 'drop what has not been used for this long', duration)
    .option('--all', 'drop all contents, and names, attributes and discarded versions too')
    .option('--dry-run', 'only say what would be freed')
    .action(lazily(() => import('./commands/prune.js')));

  withExamples(withCacheDir(program.command('pin')), 'jcfs pin mnt/thesis', 'jcfs pin --check')
    .description('fetch everything below the paths, and keep it cached and current')
    .argument('[paths...]')
    .option('--list', 'show the pins')
    .option('--check', 'fail unless all that is pinned is cached')
    .action(lazily(() => import('./commands/pin.js')));

  withCacheDir(program.command('unpin'))
    .description('let the paths be evicted again')
    .argument('<paths...>')
    .action(lazily(() => import('./commands/pin.js'), 'unpin'));

  const aboutConflicts = ['diff', 'keep', 'merge', 'all', 'number'];
  withExamples(
    withCacheDir(program.command('conflicts')),
    'jcfs conflicts mnt',
    'jcfs conflicts mnt/notes.txt --diff',
    'jcfs conflicts mnt/notes.txt --keep mine',
    'jcfs conflicts mnt/notes.txt --merge',
    'jcfs conflicts mnt --discarded',
  )
    .description('list conflicts, resolve them, or get back what a resolution discarded')
    .argument('[path]', anyCache)
    .option('--diff', 'show how the two versions differ')
    .addOption(choice('--keep <side>', 'resolve the conflict at the path', ['mine', 'theirs', 'both']))
    .addOption(new Option('--merge', 'resolve it by merging the edits, unless they overlap').conflicts('keep'))
    .option('--force', 'with --keep: even if mine is partial, or what goes cannot be fetched first')
    .option('--all', 'with --keep or --merge: resolve every conflict below the path')
    .option('--number <n>', 'only the conflict with this number', listed)
    .addOption(new Option('--discarded', 'list the versions that resolutions have discarded').conflicts(aboutConflicts))
    .addOption(
      new Option('--restore <n>', 'write that discarded version back, without replacing anything')
        .argParser(listed)
        .conflicts([...aboutConflicts, 'discarded']),
    )
    .option('--json', 'print JSON')
    .action(lazily(() => import('./commands/conflicts.js')));

  withCacheDir(program.command('check'))
    .description('verify a cache, and set it aside if it is damaged')
    .argument('[path]', 'a mount point or a cache folder (default: all caches)')
    .action(lazily(() => import('./commands/check.js')));

  withExamples(program.command('salvage'), 'jcfs salvage --cache-dir ./old-cache --to ./rescued')
    .description('copy the unsent work out of a cache, even a damaged one, as plain files')
    .requiredOption('--cache-dir <dir>', 'the cache folder, which must not be mounted')
    .requiredOption('--to <dir>', 'a new or empty folder')
    .option('--json', 'print JSON')
    .action(lazily(() => import('./commands/salvage.js')));
}

function addSetUp(program: Command): void {
  withExamples(program.command('integrate'), 'sudo jcfs integrate')
    .description('install the helpers for fstab, the systemd units, the manual page and the completions')
    .option('--root <dir>', 'install below this folder', '/')
    .action(async ({ root }: { root: string }) => (await import('./commands/integrate.js')).run(program, root));
  withExamples(program.command('completion'), 'source <(jcfs completion bash)')
    .description('print the completion script for a shell')
    .addArgument(new Argument('<shell>').choices(SHELLS))
    .action((shell: Shell) => say(completionScript(program, shell)));
  withExamples(program.command('manual'), 'jcfs manual | man -l -')
    .description('print the manual page')
    .action(() => say(manualPage(program, examplesOf)));
}

export function buildProgram(): Command {
  const { version, description } = JSON.parse(
    readFileSync(new URL('../../package.json', import.meta.url), 'utf8'),
  ) as Record<string, string>;
  const program = new JcfsCommand('jcfs').description(description as string).version(version as string);
  for (const add of [addMounting, addCacheMaintenance, addServing, addGroups, addSetUp]) add(program);
  return withExamples(
    program,
    'jcfs mount me@host:projects ./mnt',
    'jcfs me@host:projects ./mnt -o reconnect',
    'jcfs status ./mnt',
    'jcfs umount ./mnt',
  );
}

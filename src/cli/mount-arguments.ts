/** Turns what mount(8) and fstab pass into the flags of "jcfs mount". */
import { FsError } from '../base/errors.js';

const SWITCHES = ['read-only', 'allow-other', 'foreground', 'trust-ids', 'noexec'];
const WITH_VALUES =
  'cache-dir cache-size coherence window prefetch driver key-file ssh-command remote-command log-level log-file metrics on-conflict'.split(
    ' ',
  );
/**
 * Options that are meant for mount(8) or systemd, or that ask for what jcfs does anyway. "suid" and "dev" are ignored
 * rather than refused, because mount.fuse adds them unasked. A mount is always nosuid and nodev.
 */
const IGNORED =
  /^(defaults|rw|exec|async|(no)?(auto|user|suid|dev)|users|owner|nofail|_netdev|(no|rel|nodir)atime|reconnect|default-permissions|(x-|comment=).*)$/;

const OWNERS_MAPPED = "leave it out, since the serving user's files are shown as yours";
/** Advice for the options of mount(8) and sshfs that jcfs does not have. */
const REMEDIES: Partial<Record<string, string>> = {
  remount: 'to change the options, unmount it and mount it again',
  idmap: OWNERS_MAPPED,
  uid: OWNERS_MAPPED,
  gid: OWNERS_MAPPED,
  cache: 'leave it out, or give coherence=none to cache nothing',
  compression: 'leave it out, since a slow link is compressed by itself',
};

function flagsFor(option: string): string[] {
  const [, given = '', value] = /^([^=]*)(?:=(.*))?$/s.exec(option) ?? [];
  const name = given === 'ro' ? 'read-only' : given.replace(/(?<=.)_/g, '-');
  if (option === '' || IGNORED.test(value === undefined ? name : option)) return [];
  if (value === undefined && SWITCHES.includes(name)) return [`--${name}`];
  if (value !== undefined && WITH_VALUES.includes(name)) return [`--${name}=${value}`];
  // As with sshfs, capitalized options and the port are passed to ssh.
  if (value !== undefined && /^([A-Z]\w+|port)$/.test(given)) return [`--ssh-option=${option}`];
  throw new FsError(
    'EINVAL',
    `"${option}" is not a mount option: ${REMEDIES[name] ?? '"jcfs mount --help" lists them'}`,
  );
}

export function expandOptions(options: string): string[] {
  return options.split(/(?<!\\),/).flatMap((option) => flagsFor(option.replaceAll('\\,', ',')));
}

/** Replaces each -o among the arguments of "jcfs mount" with the flags that it stands for. */
export function expandMountArguments(args: string[]): string[] {
  const expanded: string[] = [];
  for (const rest = [...args]; rest.length > 0;) {
    const arg = rest.shift() as string;
    if (arg === '--') return [...expanded, arg, ...rest];
    if (/^-o./.test(arg)) expanded.push(...expandOptions(arg.slice(2)));
    else if (arg === '-o' && rest.length > 0) expanded.push(...expandOptions(rest.shift() as string));
    else expanded.push(arg);
  }
  return expanded;
}

/**
 * Turns a mount helper's arguments, SOURCE MOUNTPOINT [-sfnv] [-o OPTIONS] [-t TYPE], into those of jcfs. Returns
 * undefined for -f, which asks for a dry run.
 */
export function fromHelperArguments([source = '', mountpoint = '', ...rest]: string[]): string[] | undefined {
  if (rest.some((arg) => /^-[snv]*f[sfnv]*$/.test(arg))) return undefined;
  const kept = rest.filter((arg, index) => !/^-([snv]+|t)$/.test(arg) && rest[index - 1] !== '-t');
  return ['mount', ...expandMountArguments(kept), '--', source, mountpoint];
}

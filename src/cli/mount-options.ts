/** What each option of fstab, FUSE and sshfs means here. docs/sshfs.md has the same table for users. */
import { FsError } from '../base/errors.js';
import { SSH_KEYWORDS } from './ssh-keywords.js';

const words = (text: string): string[] => text.trim().split(/\s+/);

const SWITCHES = words(
  `read-only allow-other allow-root auto-unmount foreground trust-ids noexec sync password-stdin debug no-upload`,
);
const WITH_VALUES =
  words(`cache-dir cache-size coherence window prefetch driver key-file ssh-command remote-command upload-dir
  password-command log-level log-file metrics on-conflict uid gid umask`);
const SYNONYMS: Partial<Record<string, string>> = {
  ro: '--read-only',
  'sshfs-sync': '--sync',
  'sshfs-debug': '--debug',
  'no-readahead': '--prefetch=off',
};

/**
 * Options that are meant for mount(8) or systemd, that ask for what jcfs does anyway, or that tune a cache which guesses. "suid"
 * and "dev" are here because mount.fuse adds them unasked. A mount is always nosuid and nodev.
 */
const IGNORED = words(`defaults rw exec async (no)?(auto|user|suid|dev) users owner group nofail _netdev
  (no|rel|nodir)atime (x-|comment=).*
  reconnect delay-connect no-check-root sync-readdir no-contain-symlinks idmap=user nomap=ignore ssh-protocol=2
  max-conns=\\d+ workaround=[a-z:]+ (dir-)?cache=(yes|no) d?cache-(max-size|(stat-|link-|dir-)?timeout|(min-)?clean-interval)=\\d+
  default-permissions kernel-cache (no)?auto-cache no-rofd-flush noforget (remember|(entry|negative|(ac-)?attr)-timeout)=[\\d.]+
  max-(read|write|readahead|background|idle-threads|threads)=\\d+ nonempty big-writes large-read use-ino hard-remove intr
  (a)?sync-read clone-fd`).map((pattern) => new RegExp(`^(${pattern})$`, 's'));

const IDS =
  "the serving user's files are shown as yours. Give uid= and gid= to show all as one user's, or serve with --trust-ids";
const SYMLINKS = 'jcfs shows symlinks as they are, and its controller never follows one';
const FOREIGN = 'jcfs speaks 9P, not SFTP: mount a tcp:// or unix:// address';
const NAMED = 'jcfs finds its mounts by their type and source';
/** Why the other options of mount(8), FUSE and sshfs are refused, and what to do. */
const REFUSALS: Partial<Record<string, string>> = {
  remount: 'to change the options, unmount it and mount it again',
  dirsync: 'FUSE ignores it. Give coherence=strict, whose changes return once the server has them',
  atime: 'access times change only when they are set',
  strictatime: 'access times change only when they are set',
  setuid: 'it is for mount.fuse: write the line with the type fuse, and the source as jcfs#SOURCE',
  'drop-privileges': 'jcfs makes its own mount. Give setuid= to run it as another user',
  idmap: IDS,
  uidfile: IDS,
  gidfile: IDS,
  nomap: IDS,
  'follow-symlinks': `${SYMLINKS}: mount the folder that they lead to`,
  'transform-symlinks': `${SYMLINKS}: make them relative on the server, or mount at the server's path`,
  'contain-symlinks': SYMLINKS,
  'disable-hardlink': 'hard links work here as they do on the server',
  'direct-io': 'give coherence=none to read everything from the server',
  'ssh-protocol': 'ssh has only protocol 2',
  'sftp-server': 'jcfs does not use SFTP. To serve as another user, give remote_command="sudo jcfs"',
  directport: FOREIGN,
  vsock: FOREIGN,
  passive: FOREIGN,
  slave: FOREIGN,
  fsname: NAMED,
  subtype: NAMED,
  modules: 'jcfs does not load the modules of libfuse',
  subdir: 'give that folder as the source',
  rellinks: SYMLINKS,
  'from-code': 'names are bytes, and are not converted',
  'to-code': 'names are bytes, and are not converted',
};

/** The flags of "jcfs mount" that one option stands for. */
export function flagsFor(option: string): string[] {
  const [, given = '', value] = /^([^=]*)(?:=(.*))?$/s.exec(option) ?? [];
  const name = given.replace(/(?<=.)_/g, '-');
  const normal = value === undefined ? name : `${name}=${value}`;
  if (option === '' || IGNORED.some((pattern) => pattern.test(normal))) return [];
  if (Object.hasOwn(SYNONYMS, normal)) return [SYNONYMS[normal] as string];
  if (value === undefined ? SWITCHES.includes(name) : WITH_VALUES.includes(name)) return [`--${normal}`];
  // A capital lets through the keywords of a later ssh.
  if (value !== undefined && (/^[A-Z]\w+$/.test(given) || SSH_KEYWORDS.has(given.toLowerCase())))
    return [`--ssh-option=${option}`];
  throw Object.hasOwn(REFUSALS, name)
    ? new FsError('EINVAL', `"${option}" is not supported: ${REFUSALS[name]}`)
    : new FsError('EINVAL', `"${option}" is not a mount option: "jcfs mount --help" lists them`);
}

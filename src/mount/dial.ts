/** How a cache dials each transport. serve/listen.ts is the server's side, and styx/address.ts the syntax. */
import { resolve } from 'node:path';
import type { Duplex } from 'node:stream';
import { systemClock } from '../base/clock.js';
import { FsError, hasCode } from '../base/errors.js';
import { SYSTEM_PATH } from '../base/programs.js';
import type { ProgressListener } from '../host/calls.js';
import { keyForAttached } from '../journal/attachments.js';
import type { Attachment } from '../journal/group.js';
import { type FinderOptions, LeaderFinder } from '../remote/group/leader-finder.js';
import type { Remote } from '../remote/link.js';
import { type Address, formatAddress, type NetworkAddress, parseAddress, type SshAddress } from '../styx/address.js';
import { SshDialer } from '../styx/ssh-dialer.js';
import { type Bundle, type Platform, Uploader } from '../styx/ssh-upload.js';
import type { SharedKey } from '../styx/tls.js';
import { dial } from '../styx/transport.js';

/** The first answer over ssh waits for ssh's own handshake, and perhaps for the controller to start. */
const SSH_FIRST_ANSWER_SECONDS = 30;
/** The first answer may also wait for a person to type a password. */
const PROMPT_SECONDS = 120;
const SSH_START_WAIT_MS = 10_000;

export interface DialOptions {
  /** For tls://: the file that holds the key. */
  keyFile?: string;
  /** For ssh: the command to run in its place. */
  sshCommand?: string;
  /** For ssh: values for its -o. */
  sshOptions?: string[];
  /** For ssh: its configuration file. */
  sshConfig?: string;
  /** For ssh: the password, or a shell command that prints it. Either serves for every login. */
  password?: string;
  passwordCommand?: string;
  /** For ssh: the command that starts jcfs on the server. */
  remoteCommand?: string;
  /** For ssh: whether a controller may be sent to a server that has no jcfs. It may, unless `remoteCommand` is given. */
  upload?: boolean;
  /** For ssh: the folder on the server below which such controllers are kept. */
  uploadDir?: string;
  /** For ssh: follows each upload, from 0 bytes on. */
  onUpload?: ProgressListener;
  /** For ssh: whether the first connection may ask for a password on the terminal. */
  mayPrompt?: boolean;
}

/** What is known of the group that a server may be a member of. */
export interface KnownMembers extends Pick<FinderOptions, 'remembered' | 'remember' | 'onGroup'> {
  /** For a group below the one that the user's key is of: how it is attached now. */
  attachment?: (() => Attachment) | undefined;
  /** Holds the key for all groups of a mount. When a later one is attached, its file may be gone, or have another path. */
  keyHolder?: { key?: SharedKey } | undefined;
  /** Further addresses that the user has given. */
  others?: Address[] | undefined;
}

function uploaderFor({ host }: SshAddress, options: DialOptions): Uploader | undefined {
  const { remoteCommand, upload = true, uploadDir: place, onUpload: onProgress } = options;
  if (!upload || remoteCommand !== undefined) {
    if (place === undefined) return undefined;
    throw new FsError('EINVAL', '--upload-dir has no use with --no-upload or --remote-command');
  }
  const findBundle = async (platform: Platform): Promise<Bundle> =>
    (await import('../bundle/find.js')).findBundle(platform);
  return new Uploader(host, { findBundle, place, onProgress }, systemClock);
}

function overSsh(address: SshAddress, options: DialOptions): Remote {
  const { sshCommand, sshConfig, sshOptions, remoteCommand, password, passwordCommand, mayPrompt = false } = options;
  const uploader = uploaderFor(address, options);
  const ssh = { command: sshCommand, configFile: sshConfig, options: sshOptions, remoteCommand, uploader };
  const surroundings = { env: { ...process.env, PATH: SYSTEM_PATH }, cwd: resolve(), hasTerminal: mayPrompt };
  const dialer = new SshDialer(address, { ...ssh, ...surroundings, password, passwordCommand }, systemClock);
  return {
    aname: '',
    get handshakeTimeoutSeconds() {
      return dialer.mayAsk ? PROMPT_SECONDS : SSH_FIRST_ANSWER_SECONDS;
    },
    startWaitMs: mayPrompt ? PROMPT_SECONDS * 1000 : SSH_START_WAIT_MS,
    dial: () => dialer.dial(),
    isPreparing: () => uploader?.isUploading === true,
    allowLogin: () => dialer.allowLogin(),
  };
}

async function tlsDialer(
  { keyFile }: DialOptions,
  { attachment, keyHolder = {} }: KnownMembers,
): Promise<(address: NetworkAddress) => Duplex> {
  if (keyFile === undefined)
    throw new FsError('EINVAL', 'tls:// needs --key-file: "jcfs key add" on the server makes one');
  const [{ readKeyFile }, { dialTls }] = await Promise.all([import('../serve/keys.js'), import('../styx/tls.js')]);
  const key = (keyHolder.key ??= readKeyFile(keyFile));
  return (address) => dialTls(address, attachment ? keyForAttached(key, attachment()) : key);
}

/** How a finder and a cache's note name the server at an address. */
export const serverOf = (address: Address): string => formatAddress({ ...address, aname: '' });

function overNetwork(
  address: NetworkAddress,
  dialOne: (address: NetworkAddress) => Duplex,
  { others = [], ...memory }: KnownMembers,
): Remote {
  // Only the transport that the user has chosen is followed. A member must not lead a mount from TLS to plain TCP, or to ssh.
  const admit = (text: string): string | undefined => {
    try {
      const advertised = parseAddress(text);
      return advertised.transport === address.transport ? serverOf(advertised) : undefined;
    } catch (error) {
      if (hasCode(error, 'EINVAL')) return undefined;
      throw error;
    }
  };
  const finder = new LeaderFinder({
    ...memory,
    clock: systemClock,
    addresses: [address, ...others].map(serverOf),
    dial: (text) => dialOne(parseAddress(text) as NetworkAddress),
    admit,
  });
  return { dial: () => finder.dial(), aname: address.aname, finder };
}

/**
 * The addresses at which a mount of `source` may dial an attached group. They keep to the transport that the user has chosen,
 * so that a server can lead a mount neither from TLS to plain TCP, nor to ssh or a socket.
 */
export function addressesOfAttached(source: Address, { addresses }: Attachment): [Address, ...Address[]] {
  const transport = source.transport === 'unix' ? 'tcp' : source.transport;
  const usable = addresses.filter((text) => transport !== 'ssh' && text.startsWith(`${transport}://`));
  const [first, ...others] = usable.map((text) => parseAddress(serverOf(parseAddress(text))));
  if (first) return [first, ...others];
  const wanted = addresses.some((text) => text.startsWith('tls://')) ? 'tls' : 'tcp';
  throw new FsError('EPROTONOSUPPORT', `only a mount of a ${wanted}:// address reaches it`);
}

/** Returns the means to connect to the address, as often as needed. Nothing is dialled yet. */
export async function remoteAt(address: Address, options: DialOptions, members: KnownMembers = {}): Promise<Remote> {
  if (address.transport !== 'tls' && options.keyFile !== undefined)
    throw new FsError('EINVAL', '--key-file is for tls:// addresses');
  switch (address.transport) {
    case 'ssh':
      return Object.assign(overSsh(address, options), { onGroup: members.onGroup });
    case 'tls':
      return overNetwork(address, await tlsDialer(options, members), members);
    case 'tcp':
      return overNetwork(address, dial, members);
    case 'unix':
      return { dial: () => dial(address), aname: address.aname, onGroup: members.onGroup };
  }
}

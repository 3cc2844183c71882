/** Parses and formats the addresses of servers. */
import { isIP } from 'node:net';
import { resolve } from 'node:path';
import { FsError } from '../base/errors.js';
import { DEFAULT_LISTEN_PORT, DEFAULT_PORT } from './constants.js';

export interface NetworkAddress {
  transport: 'tcp' | 'tls';
  host: string;
  port: number;
  aname: string;
}

export interface SshAddress {
  transport: 'ssh';
  user: string | undefined;
  host: string;
  port: number | undefined;
  /** The folder to serve. Relative to the user's home folder, unless it starts with a slash. */
  folder: string;
  aname: '';
}

export type Address = NetworkAddress | SshAddress | { transport: 'unix'; path: string; aname: string };

type Parts = Partial<Record<'scheme' | 'user' | 'ipv6' | 'host' | 'port' | 'rest', string>>;

// ssh substitutes users and hosts into shell commands in its configuration, so neither may hold shell metacharacters.
const USER = String.raw`(?:(?<user>\w[\w.@-]*)@)?`;
const HOST = String.raw`(?:\[(?<ipv6>[^\]]+)\]|(?<host>\w[\w.-]*))`;
const FORMS = [
  new RegExp(`^(?<scheme>tcp|tls)://${HOST}(?::(?<port>[^/]*))?(?:/(?<rest>.*))?$`, 's'),
  new RegExp(`^(?<scheme>ssh)://${USER}${HOST}(?::(?<port>[^/]*))?(?<rest>/.*)?$`, 's'),
  /^(?<scheme>tcp)!(?<host>[\w.:-]+)(?:!(?<port>[^!]*))?$/,
  new RegExp(`^${USER}${HOST}:(?!//)(?<rest>.*)$`, 's'),
];
const ADVICE = 'use USER@HOST:DIR, tls://HOST:PORT, tcp://HOST:PORT or unix:///PATH';

/** Parts a socket's path from the attach name. */
const FOLDER_MARK = '?folder=';

/** The size of sun_path, less its closing NUL. libuv silently truncates a longer path. */
const MAX_SOCKET_PATH_BYTES = 107;

/** Tells an address, even a mistyped one, from the path of a folder. As for scp, "./a:b" is a path. */
export function looksLikeAddress(text: string): boolean {
  return /^([^/]+:|[a-z]\w*!)/i.test(text);
}

export function parseAddress(text: string): Address {
  const wrong = (why: string): FsError => new FsError('EINVAL', `"${text}" is not an address: ${why}`);
  if (text.startsWith('unix://')) {
    const [path = '', ...folder] = text.slice('unix://'.length).split(FOLDER_MARK);
    if (!path.startsWith('/')) throw wrong('a socket needs its full path, as in unix:///run/jcfs.sock');
    if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES)
      throw wrong(`a socket's path has at most ${MAX_SOCKET_PATH_BYTES} bytes`);
    return { transport: 'unix', path: resolve(path), aname: folder.join(FOLDER_MARK) };
  }
  const parts: Parts = FORMS.map((form) => form.exec(text)?.groups).find(Boolean) ?? {};
  const { scheme, user, rest = '' } = parts;
  const host = parts.ipv6 ?? parts.host;
  if (host === undefined || ((parts.ipv6 || host.includes(':')) && !isIP(host))) throw wrong(ADVICE);
  if (parts.port !== undefined && (!/^\d{1,5}$/.test(parts.port) || Number(parts.port) > 65535))
    throw wrong('the port must be a number up to 65535');
  const port = parts.port === undefined ? undefined : Number(parts.port);
  if (scheme === 'tcp' || scheme === 'tls') {
    return {
      transport: scheme,
      host: host.toLowerCase(),
      port: port ?? (scheme === 'tcp' ? DEFAULT_PORT : DEFAULT_LISTEN_PORT),
      aname: rest,
    };
  }
  const folder = rest.replace(scheme ? /^\/~(\/+|$)/ : /^~(\/+|$)/, '').replace(/(?<=.)\/+$/, '');
  return { transport: 'ssh', user, host, port, folder, aname: '' };
}

/** Parses a source, which may name several members of a group, as in tls://a:5640,b:5640/folder. They come sorted. */
export function parseAddresses(text: string): [Address, ...Address[]] {
  const [, scheme, hosts, rest = ''] = /^(tcp|tls):\/\/([^/]*,[^/]*)(\/.*)?$/s.exec(text) ?? [];
  if (hosts === undefined) return [parseAddress(text)];
  if (hosts.split(',').some((host) => host === '' || /^(tcp|tls):$/.test(host)))
    throw new FsError('EINVAL', `"${text}" is not an address: list members as in ${scheme}://HOST:PORT,HOST:PORT`);
  const texts = hosts.split(',').map((host) => formatAddress(parseAddress(`${scheme}://${host}${rest}`)));
  return [...new Set(texts)].sort().map(parseAddress) as [Address, ...Address[]];
}

/** The inverse of `parseAddresses`. */
export function formatAddresses(addresses: Address[]): string {
  const leading = addresses.slice(0, -1).map((address) => formatAddress({ ...address, aname: '' }));
  const all = [...leading, ...addresses.slice(-1).map(formatAddress)];
  return all.map((text, index) => (index === 0 ? text : text.replace(/^\w+:\/\//, ''))).join(',');
}

export function formatAddress(address: Address): string {
  if (address.transport === 'unix') return `unix://${address.path}${address.aname && FOLDER_MARK + address.aname}`;
  const host = address.host.includes(':') ? `[${address.host}]` : address.host;
  if (address.transport !== 'ssh')
    return `${address.transport}://${host}:${address.port}${address.aname && `/${address.aname}`}`;
  const { user, port, folder } = address;
  const login = user === undefined ? host : `${user}@${host}`;
  return port === undefined
    ? `${login}:${folder}`
    : `ssh://${login}:${port}${folder.startsWith('/') ? '' : '/~/'}${folder}`;
}

/** Whether a listener at this address could be reached from the network without a key. */
export function isExposed(address: Address): boolean {
  if (address.transport === 'unix' || address.transport === 'ssh' || address.transport === 'tls') return false;
  const { host } = address;
  return !(host === 'localhost' || host === '::1' || (isIP(host) === 4 && host.startsWith('127.')));
}

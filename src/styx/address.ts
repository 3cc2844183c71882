import { isIP } from 'node:net';
import { resolve } from 'node:path';
import { FsError } from '../base/errors.js';
import { DEFAULT_PORT } from './constants.js';

export type Address =
  { transport: 'tcp'; host: string; port: number; aname: string } | { transport: 'unix'; path: string; aname: string };

const URL_FORM = /^tcp:\/\/(?:\[(?<ipv6>[^\]]+)\]|(?<host>[\w.-]+))(?::(?<port>[^/]*))?(?:\/(?<aname>.*))?$/;
const DIAL_FORM = /^tcp!(?<host>[\w.:-]+)(?:!(?<port>[^!]*))?$/;
const FORMS = 'use tcp://HOST:PORT, tcp!HOST!PORT or unix:///PATH';

/** sun_path, less its closing NUL. libuv cuts a longer path short without a word. */
export const MAX_SOCKET_PATH_BYTES = 107;

/** Tells an address, even a mistyped one, from the path of a folder. */
export function looksLikeAddress(text: string): boolean {
  return /^[a-z]\w*(:\/\/|!)/i.test(text);
}

export function parseAddress(text: string): Address {
  const wrong = (why: string): FsError => new FsError('EINVAL', `"${text}" is not an address: ${why}`);
  if (text.startsWith('unix://')) {
    const path = text.slice('unix://'.length);
    if (!path.startsWith('/')) throw wrong('a socket needs its full path, as in unix:///run/jcfs.sock');
    if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES)
      throw wrong(`a socket's path has at most ${MAX_SOCKET_PATH_BYTES} bytes`);
    return { transport: 'unix', path: resolve(path), aname: '' };
  }
  const parts = (URL_FORM.exec(text) ?? DIAL_FORM.exec(text))?.groups;
  const host = parts?.['ipv6'] ?? parts?.['host'];
  if (!parts || host === undefined || (host.includes(':') && !isIP(host))) throw wrong(FORMS);
  const port = parts['port'] ?? String(DEFAULT_PORT);
  if (!/^\d{1,5}$/.test(port) || Number(port) > 65535) throw wrong('the port must be a number up to 65535');
  return { transport: 'tcp', host: host.toLowerCase(), port: Number(port), aname: parts['aname'] ?? '' };
}

export function formatAddress(address: Address): string {
  if (address.transport === 'unix') return `unix://${address.path}`;
  const host = address.host.includes(':') ? `[${address.host}]` : address.host;
  return `tcp://${host}:${address.port}${address.aname && `/${address.aname}`}`;
}

export function isLocalOnly(address: Address): boolean {
  if (address.transport === 'unix') return true;
  const { host } = address;
  return host === 'localhost' || host === '::1' || (isIP(host) === 4 && host.startsWith('127.'));
}

/** Checks the options for etcd and reads their files, so that a mistake is named before any connection is made. */
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { FsError, toFsError } from '../../base/errors.js';
import { isExposed } from '../../styx/address.js';
import type { EtcdOptions } from './etcd.js';

const DEFAULT_PORT = 2379;
const URL_FORM = /^(https?):\/\/(\[[\da-f:.]+\]|\w[\w.-]*)(?::(\d{1,5}))?\/?$/i;

export interface Endpoint {
  url: string;
  host: string;
  /** HOST:PORT, with brackets around an IPv6 address. */
  target: string;
  isTls: boolean;
}

export interface TlsFiles {
  ca?: Buffer;
  cert?: Buffer;
  key?: Buffer;
}

export interface Settings {
  endpoints: Endpoint[];
  tls: TlsFiles;
  login?: { name: string; password: string };
}

const wrong = (message: string): FsError => new FsError('EINVAL', message);

function parseEndpoint(url: string, insecure: boolean | undefined): Endpoint {
  // The URL is not repeated, since it would put the password into a log.
  if (url.includes('@')) throw wrong("etcd's URL takes no user or password: use --etcd-user and --etcd-password-file");
  const [, scheme, name, digits] = URL_FORM.exec(url.toLowerCase()) ?? [];
  const port = Number(digits ?? DEFAULT_PORT);
  if (name === undefined || port === 0 || !URL.canParse(url))
    throw wrong(`${JSON.stringify(url)} is not a URL of etcd: use https://HOST:PORT or http://HOST:PORT`);
  const [isTls, host] = [scheme === 'https', name.replace(/[[\]]/g, '')];
  if (!isTls && !insecure && isExposed({ transport: 'tcp', host, port, aname: '' }))
    throw new FsError('EACCES', `${url} would show the group's secret to the network: use https://, or add --insecure`);
  return { url, host, target: `${name}:${port}`, isTls };
}

/** Reads a file's text, without the byte order mark that some editors add. */
function readText(what: string, path: string): string {
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(readFileSync(path));
  } catch (error) {
    const why = error instanceof TypeError ? 'it is not UTF-8 text' : toFsError(error).message;
    throw wrong(`cannot read etcd's ${what} file ${path}: ${why}`);
  }
}

function readPem<T>(what: string, path: string, holds: string, parse: (pem: Buffer) => T): [Buffer, T] {
  const pem = Buffer.from(readText(what, path));
  try {
    return [pem, parse(pem)];
  } catch {
    throw wrong(`etcd's ${what} file ${path} must hold ${holds} in PEM format`);
  }
}

const readCertificate = (what: string, path: string): [Buffer, X509Certificate] =>
  readPem(what, path, 'a certificate', (pem) => new X509Certificate(pem));

function readTlsFiles({ etcdCaFile, etcdCertFile, etcdKeyFile }: EtcdOptions): TlsFiles {
  const ca = etcdCaFile ? readCertificate('CA', etcdCaFile)[0] : undefined;
  if (!etcdCertFile && !etcdKeyFile) return { ca };
  if (!etcdCertFile || !etcdKeyFile) throw wrong('--etcd-cert-file and --etcd-key-file go together');
  const [cert, certificate] = readCertificate('certificate', etcdCertFile);
  const [key, privateKey] = readPem('key', etcdKeyFile, 'a private key with no passphrase', createPrivateKey);
  if (!certificate.checkPrivateKey(privateKey))
    throw wrong(`${etcdKeyFile} is not the key of the certificate ${etcdCertFile}`);
  return { ca, cert, key };
}

function readLogin({ etcdUser, etcdPasswordFile }: EtcdOptions): Settings['login'] {
  if (!etcdUser && !etcdPasswordFile) return undefined;
  if (!etcdUser || !etcdPasswordFile) throw wrong('--etcd-user and --etcd-password-file go together');
  const lines = readText('password', etcdPasswordFile).split(/[\r\n]/);
  const [password, ...more] = lines.filter((line) => line.trim() !== '');
  if (password === undefined || more.length > 0)
    throw wrong(`etcd's password file ${etcdPasswordFile} must hold the password alone, on one line`);
  return { name: etcdUser, password };
}

/** An empty option counts as not given, as is usual for a variable of the environment. */
export function settingsOf(options: EtcdOptions): Settings {
  const endpoints = [...new Set(options.etcd)].map((url) => parseEndpoint(url, options.insecure));
  if (endpoints.length === 0) throw wrong('give the URL of etcd with --etcd');
  const tls = readTlsFiles(options);
  const plain = endpoints.find(({ isTls }) => !isTls);
  if (plain && (tls.ca ?? tls.cert)) throw wrong(`${plain.url} would not use the files for TLS: write https://`);
  return { endpoints, tls, login: readLogin(options) };
}

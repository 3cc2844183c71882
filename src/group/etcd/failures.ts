/** What a failed call to etcd means. etcd's gRPC codes are too coarse, so its own clients too go by its fixed texts. */
import type { ServiceError } from '@grpc/grpc-js';
import { FsError, messageOf } from '../../base/errors.js';
import { grpc } from './packages.js';
import type { Settings } from './settings.js';

const TLS_FAULTS: [RegExp, string][] = [
  [/altnames/i, 'its certificate is for another host name'],
  [/certificate has expired|certificate is not yet valid/i, 'its certificate has expired, or is not valid yet'],
  [
    /self.signed|unable to (verify|get)|certificate signature/i,
    'its certificate is not from a trusted authority: check --etcd-ca-file',
  ],
  [/alert.*(certificate|unknown ca)/i, "it refuses this client's certificate: check --etcd-cert-file"],
];

const detailsOf = (error: unknown): string => (error as Partial<ServiceError>).details ?? messageOf(error);

export const isLeaseMissing = (error: unknown): boolean => detailsOf(error).includes('requested lease not found');

export const isLoginOff = (error: unknown): boolean => detailsOf(error).includes('authentication is not enabled');

/** The call had no effect, and may succeed after a new login. */
export const needsLogin = (error: unknown): boolean =>
  /invalid auth token|revision (of auth store|in header) is old|user name is empty/.test(detailsOf(error));

export const tlsFaultOf = (error: unknown): string | undefined =>
  TLS_FAULTS.find(([pattern]) => pattern.test(detailsOf(error)))?.[1];

/** A few words on why a node gave no answer. */
export function reasonOf(error: unknown): string {
  const details = detailsOf(error);
  if (details.includes('ECONNREFUSED')) return 'connection refused';
  if (details.includes('Name resolution failed')) return 'unknown host';
  if (details.includes('Failed to connect')) return 'it hung up: check the port, and http or https';
  if (/wrong version number|before secure TLS/.test(details)) return 'no TLS there: check the port, and http or https';
  const brief = details
    .replace(/^.*Last error: (Error: )?|^etcdserver: /, '')
    .replace(/\.? Resolution note:.*|\n.*/s, '');
  return tlsFaultOf(error) ?? brief;
}

/** The error for the caller, if every node would answer the same. */
export function refusalOf(error: unknown, login: Settings['login']): FsError | undefined {
  if (error instanceof FsError) return error;
  const details = detailsOf(error);
  const user = login?.name;
  if (details.includes('authentication failed')) {
    const hint = login?.password === login?.password.trim() ? '' : ', which begins or ends with a space';
    return new FsError('EACCES', `etcd refuses the user ${user} with this password${hint}`);
  }
  if (details.includes('user name is empty') && user === undefined)
    return new FsError('EACCES', 'etcd requires a login: give --etcd-user and --etcd-password-file');
  const client = user ? `etcd's user ${user} needs` : 'etcd refuses this certificate: give an --etcd-user with';
  if (details.includes('etcdserver: permission denied'))
    return new FsError('EACCES', `${client} readwrite on the prefix /jcfs/`);
  if (details.includes('database space exceeded'))
    return new FsError('ENOSPC', "etcd's database is full: compact and defragment it, and disarm its alarm");
  if ((error as Partial<ServiceError>).code === grpc.status.INVALID_ARGUMENT && !needsLogin(error))
    return new FsError('EINVAL', `etcd refuses the request: ${reasonOf(error)}`);
  return undefined;
}

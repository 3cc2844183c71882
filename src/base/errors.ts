/** Errors that carry an errno, and the classification of whatever is thrown. */
import { ERRNOS } from './errnos.js';

export type ErrorCode = keyof typeof ERRNOS;

/** The kernel's own ENOTSUPP, which some filesystems let out, and which FUSE does not accept in a reply. */
const KERNEL_ENOTSUPP = 524;

const CODES = new Map<number, ErrorCode>([[KERNEL_ENOTSUPP, 'EOPNOTSUPP']]);
for (const [code, [errno]] of Object.entries(ERRNOS)) CODES.set(errno, code as ErrorCode);

/** A code from another process may be one that this release lacks. */
const describe = (code: ErrorCode): readonly [errno: number, text: string] =>
  Object.hasOwn(ERRNOS, code) ? ERRNOS[code] : [ERRNOS.EIO[0], code];

export function errorText(code: ErrorCode): string {
  return describe(code)[1];
}

/** An expected failure, with the errno that a program should see. Anything else thrown is a bug. */
export class FsError extends Error {
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string = errorText(code), options?: ErrorOptions) {
    // Errors such as ENOENT are routine, and capturing a stack trace would be most of their cost.
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    super(message, options);
    Error.stackTraceLimit = stackTraceLimit;
    this.code = code;
  }

  get errno(): number {
    return describe(this.code)[0];
  }

  static fromErrno(errno: number, message?: string): FsError {
    return new FsError(CODES.get(errno) ?? 'EIO', message);
  }
}

/** libuv's own errors, such as those of getaddrinfo, have numbers from here on. */
const FIRST_LIBUV_ERRNO = 3000;

/** The errno of a failed system call. zlib's errors have a negative `errno` too, but no `syscall`. */
function systemErrnoOf({ errno, syscall }: NodeJS.ErrnoException): number | undefined {
  const isSystem = typeof syscall === 'string' && typeof errno === 'number' && errno < 0 && -errno < FIRST_LIBUV_ERRNO;
  return isSystem ? -errno : undefined;
}

/**
 * The code of an error. A system error is looked up by its errno, since libuv has no name for some, such as EDQUOT.
 */
export function codeOf(error: unknown): string | undefined {
  if (!(error instanceof Error)) return undefined;
  const errno = systemErrnoOf(error);
  if (errno !== undefined) return CODES.get(errno) ?? 'EIO';
  return 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): boolean {
  return codes.includes(codeOf(error) as ErrorCode);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** True for an error whose code is an errno, whether jcfs or Node threw it. */
export function isExpected(error: unknown): boolean {
  return Object.hasOwn(ERRNOS, codeOf(error) ?? '');
}

export function toFsError(error: unknown): FsError {
  if (error instanceof FsError) return error;
  const code = codeOf(error);
  if (isExpected(error)) return new FsError(code as ErrorCode, undefined, { cause: error });
  return new FsError(code === 'SQLITE_FULL' ? 'ENOSPC' : 'EIO', messageOf(error), { cause: error });
}

/** Resolves to the result of the work, or to undefined if the work fails with one of the codes. */
export async function unless<T>(codes: ErrorCode[], work: Promise<T>): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (hasCode(error, ...codes)) return undefined;
    throw error;
  }
}

/** True if a connection failed because the server rejects this client. Working offline would only hide that. */
export function isConnectionRejected(error: unknown): boolean {
  return error instanceof FsError && hasCode(error, 'EACCES', 'EPROTONOSUPPORT', 'ENXIO');
}

/** A request got no answer because there is no connection. The server may or may not have carried it out. */
export class Unreachable extends FsError {
  constructor(failure: unknown) {
    const cause = failure instanceof Unreachable ? failure.cause : failure;
    const why = cause === undefined ? 'not connected' : messageOf(cause);
    const message = isConnectionRejected(cause)
      ? `the server refuses this mount (${why})`
      : `offline: the server is out of reach (${why})`;
    super(isConnectionRejected(cause) ? 'EACCES' : 'EIO', message, { cause });
  }
}

/** True for an error that is a real answer about the files, as opposed to a bug or a lost connection. */
export function isDefinitive(error: unknown): boolean {
  return isExpected(error) && !(error instanceof Unreachable);
}

/** For `catch`: a definitive error gives undefined, and any other is thrown again. */
export function ignoreDefinitive(error: unknown): undefined {
  if (!isDefinitive(error)) throw error;
}

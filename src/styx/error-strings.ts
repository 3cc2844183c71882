/**
 * Guesses an errno from a 9P error string. An Rerror of 9P2000 carries nothing but text, and a 9P2000.u server may
 * leave its errno 0. This is the only place where that text is interpreted.
 */
import { ERRNOS } from '../base/errnos.js';
import type { ErrorCode } from '../base/errors.js';

const PLAN_9_PHRASES: [string, ErrorCode][] = [
  ['does not exist', 'ENOENT'],
  ['not found', 'ENOENT'],
  ['exists', 'EEXIST'],
  ['permission denied', 'EACCES'],
  ['not owner', 'EACCES'],
  ['not empty', 'ENOTEMPTY'],
  ['not a directory', 'ENOTDIR'],
  ['read only', 'EROFS'],
  ['file system is full', 'ENOSPC'],
  ['read-only', 'EROFS'],
  ['file system full', 'ENOSPC'],
  ['quota', 'EDQUOT'],
  ['is a directory', 'EISDIR'],
  ['name too long', 'ENAMETOOLONG'],
  ['too big', 'EFBIG'],
  ['prohibited', 'EPERM'],
  ['fid', 'EBADF'],
];

const GLIBC_TEXTS = new Map(Object.entries(ERRNOS).map(([code, [, text]]) => [text.toLowerCase(), code as ErrorCode]));

/** glibc's exact texts are tried first, since a Plan 9 phrase can also match part of an unrelated message. */
export function codeOfErrorString(text: string): ErrorCode {
  const lower = text.toLowerCase();
  // Some servers put the call and the file's name ahead of the text.
  return (
    GLIBC_TEXTS.get(lower) ??
    GLIBC_TEXTS.get(lower.split(': ').at(-1) ?? '') ??
    PLAN_9_PHRASES.find(([phrase]) => lower.includes(phrase))?.[1] ??
    'EIO'
  );
}

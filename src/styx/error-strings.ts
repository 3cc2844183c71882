/**
 * Guesses an errno from a 9P error string. An Rerror of 9P2000 carries nothing but text, and a 9P2000.u server may
 * leave its errno 0. This is the only place where that text is interpreted.
 */
import { ERROR_TEXTS, type ErrorCode } from '../base/errors.js';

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
  ['fid', 'EBADF'],
];

const GLIBC_TEXTS = new Map(Object.entries(ERROR_TEXTS).map(([code, text]) => [text.toLowerCase(), code as ErrorCode]));

/** glibc's exact texts are tried first, since a Plan 9 phrase can also match part of an unrelated message. */
export function codeOfErrorString(text: string): ErrorCode {
  const lower = text.toLowerCase();
  return GLIBC_TEXTS.get(lower) ?? PLAN_9_PHRASES.find(([phrase]) => lower.includes(phrase))?.[1] ?? 'EIO';
}

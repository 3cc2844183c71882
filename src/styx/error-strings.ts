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

/** 9P2000 reports errors as text alone. Exact wording is tried before phrases, which can mislead. */
export function codeOfErrorString(text: string): ErrorCode {
  const lower = text.toLowerCase();
  return GLIBC_TEXTS.get(lower) ?? PLAN_9_PHRASES.find(([phrase]) => lower.includes(phrase))?.[1] ?? 'EIO';
}

/** The journal position from which "jcfs watch" resumes, as text and in a position file. */
import { existsSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { FsError } from '../base/errors.js';
import { writeAtomically } from '../host/atomic-write.js';
import type { Position } from '../journal/watch.js';

export const showPosition = ({ journal, offset }: Position): string => `${journal}:${offset}`;

export function parsePosition(text: string): Position {
  const [, journal, offset] = /^([0-9a-f-]{36}):(\d{1,15})$/.exec(text.trim()) ?? [];
  if (!journal) throw new FsError('EINVAL', `"${text.trim()}" is not a position: use one that "jcfs watch" gave`);
  return { journal, offset: Number(offset) };
}

/** The text of the file, or undefined if the file is yet to be made. Throws if its folder is missing. */
export function readPositionFile(path: string): string | undefined {
  if (!existsSync(dirname(path)))
    throw new FsError('ENOENT', `there is no folder ${dirname(path)} for the position file: make it first`);
  return existsSync(path) ? readFileSync(path, 'utf8') : undefined;
}

export function writePositionFile(path: string, position: Position): void {
  writeAtomically(path, `${showPosition(position)}\n`, { fsync: false });
}

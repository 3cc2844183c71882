/** The journal position from which "jcfs watch" resumes, as text and in a position file. */
import { existsSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { crc32 } from 'node:zlib';
import { FsError, toFsError } from '../base/errors.js';
import { type Name, nameToBytes } from '../base/names.js';
import { writeAtomically } from '../host/atomic-write.js';
import type { Position } from '../journal/watch.js';

/** The position in the group that has the path and, by their marks, those in the groups below it. */
export type WatchPosition = Position & { groups?: Record<string, Position> };

/** The positions of the first release have no third part. */
const POSITION = /^([0-9a-f-]{36}):(\d{1,15})(?::([0-9a-f]{8}))?$/;

/** A position names its path. Resuming from that of another watch would skip the changes that lie between the two. */
const markOf = (path: Name): string => crc32(nameToBytes(path)).toString(16).padStart(8, '0');

const showOne = ({ journal, offset }: Position, mark: string): string => `${journal}:${offset}:${mark}`;

/** Each group below the path adds a plus sign and its own position. */
export function showPosition(position: WatchPosition, path: Name): string {
  const groups = Object.entries(position.groups ?? {}).map(([mark, each]) => showOne(each, mark));
  return [showOne(position, markOf(path)), ...groups].join('+');
}

/** `origin` is what an error calls the text. */
export function parsePosition(text: string, path: Name, origin = `"${text.trim()}"`): WatchPosition {
  const parseOne = (part: string, index: number): [mark: string, Position] => {
    const [, journal, offset, mark = index === 0 ? markOf(path) : ''] = POSITION.exec(part) ?? [];
    if (!journal || !mark) throw new FsError('EINVAL', `${origin} is not a position: use one that "jcfs watch" gave`);
    return [mark, { journal, offset: Number(offset) }];
  };
  const [own, ...groups] = text.trim().toLowerCase().split('+').map(parseOne);
  if (own?.[0] !== markOf(path))
    throw new FsError('EINVAL', `cannot resume: ${origin} is a position of another path, and each path needs its own`);
  return { ...own[1], groups: Object.fromEntries(groups) };
}

/** Undefined if the file is yet to be made. */
export function readPositionFile(file: string, path: Name): WatchPosition | undefined {
  if (!existsSync(file)) return undefined;
  let text: string;
  try {
    text = readFileSync(file, 'latin1');
  } catch (error) {
    throw new FsError('EINVAL', `cannot read the position file ${file}: ${toFsError(error).message}`);
  }
  // A position is ASCII, so without NULs and a byte order mark the file reads the same in any encoding.
  return parsePosition(text.replace(/[\0\x80-\xff]/g, ''), path, `the text of ${file}`);
}

export function checkPositionFolder(file: string): void {
  if (!existsSync(dirname(file)))
    throw new FsError('ENOENT', `there is no folder ${dirname(file)} for the position file: make it first`);
}

export function writePositionFile(file: string, position: WatchPosition, path: Name): void {
  writeAtomically(file, `${showPosition(position, path)}\n`, { fsync: false });
}

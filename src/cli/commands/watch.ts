import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { FsError } from '../../base/errors.js';
import type { Changes, Position } from '../../journal/watch.js';
import { call } from '../../host/control-socket.js';
import { untilStopSignal } from '../daemon.js';
import { locateInMounts } from '../../host/paths.js';
import { showPath, warn } from '../output.js';

interface WatchFlags {
  json?: boolean;
  since?: string;
  positionFile?: string;
}

const showPosition = ({ journal, offset }: Position): string => `${journal}:${offset}`;

function parsePosition(text: string): Position {
  const [, journal, offset] = /^([0-9a-f-]{36}):(\d{1,15})$/.exec(text.trim()) ?? [];
  if (!journal) throw new FsError('EINVAL', `"${text.trim()}" is not a position: use one that "jcfs watch" gave`);
  return { journal, offset: Number(offset) };
}

/** Waits for the reader, so that a position is never stored ahead of what was delivered. */
const print = (lines: string[]): Promise<unknown> =>
  new Promise((resolve) => process.stdout.write(lines.map((line) => `${line}\n`).join(''), resolve));

export async function run(given: string, { json, since, positionFile }: WatchFlags): Promise<void> {
  const { mount, path } = locateInMounts(given);
  if (since === undefined && positionFile === undefined && !existsSync(given))
    throw new FsError('ENOENT', `there is nothing at ${given} to watch`);
  if (positionFile !== undefined && !existsSync(dirname(positionFile)))
    throw new FsError('ENOENT', `there is no folder ${dirname(positionFile)} for the position file: make it first`);
  const stored =
    positionFile !== undefined && existsSync(positionFile) ? readFileSync(positionFile, 'utf8') : undefined;
  const start = since ?? stored;
  let position = start === undefined ? (await call(mount, 'changes', { path })).position : parsePosition(start);
  if (json) await print([JSON.stringify({ kind: 'watching', position: showPosition(position) })]);
  else warn(`watching from ${showPosition(position)}`);

  const stopped = untilStopSignal().then(() => undefined);
  for (;;) {
    if (positionFile !== undefined) {
      writeFileSync(`${positionFile}.new`, `${showPosition(position)}\n`);
      renameSync(`${positionFile}.new`, positionFile);
    }
    const answer: Changes | undefined = await Promise.race([stopped, call(mount, 'changes', { path, position })]);
    if (!answer) break;
    const { journal } = answer.position;
    const lines = answer.changes.map(({ kind, path: changed, isFolder, offset }) => {
      const full = showPath(mount.mountpoint, changed);
      return json
        ? JSON.stringify({ kind, path: full, isFolder, position: showPosition({ journal, offset }) })
        : `${kind} ${full}${isFolder ? '/' : ''}`;
    });
    await print(lines);
    ({ position } = answer);
  }
  if (!json) warn(`to resume, give --since ${showPosition(position)}`);
}

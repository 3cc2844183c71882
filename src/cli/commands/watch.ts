/** jcfs watch */
import { existsSync } from 'node:fs';
import { Watch } from '../../admin/watch.js';
import {
  checkPositionFolder,
  parsePosition,
  readPositionFile,
  showPosition,
  writePositionFile,
} from '../../admin/watch-position.js';
import { FsError } from '../../base/errors.js';
import { showPath } from '../../base/text.js';
import { locateInMounts } from '../../host/mounts.js';
import { untilStopSignal } from '../lifecycle.js';
import { warn } from '../output.js';

interface WatchFlags {
  json?: boolean;
  since?: string;
  positionFile?: string;
}

/** Resolves once the lines are written, so that the position file never gets ahead of what the reader was sent. */
const print = (lines: string[]): Promise<unknown> =>
  new Promise((resolve) => process.stdout.write(lines.map((line) => `${line}\n`).join(''), resolve));

export async function run(given: string, { json, since, positionFile }: WatchFlags): Promise<void> {
  const { mount, path } = locateInMounts(given);
  if (since === undefined && positionFile === undefined && !existsSync(given))
    throw new FsError('ENOENT', `there is nothing at ${given} to watch`);
  if (positionFile !== undefined) checkPositionFolder(positionFile);
  let start = since === undefined ? undefined : parsePosition(since, path);
  if (positionFile !== undefined) start ??= readPositionFile(positionFile, path);
  const watch = await Watch.start(mount, path, start);
  let { position } = watch;
  if (json) await print([JSON.stringify({ kind: 'watching', position: showPosition(position, path) })]);
  else warn(`watching from ${showPosition(position, path)}`);

  const stopped = untilStopSignal().then(() => undefined);
  for (;;) {
    if (positionFile !== undefined) writePositionFile(positionFile, position, path);
    const takeEvents = await Promise.race([stopped, watch.next()]);
    if (!takeEvents) break;
    const lines = takeEvents().map(({ kind, path: changed, isFolder, position: after }) => {
      const full = showPath(mount.mountpoint, changed);
      return json
        ? JSON.stringify({ kind, path: full, isFolder, position: showPosition(after, path) })
        : `${kind} ${full}${isFolder ? '/' : ''}`;
    });
    await print(lines);
    ({ position } = watch);
  }
  if (!json) warn(`to resume, give --since ${showPosition(position, path)}`);
}

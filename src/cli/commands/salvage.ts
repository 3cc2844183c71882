/** jcfs salvage */
import type { OtherChange } from '../../admin/salvage/changes.js';
import { isComplete, salvage, type Salvage, type SalvagedObject } from '../../admin/salvage/salvage.js';
import type { Range } from '../../base/bytes.js';
import { FsError } from '../../base/errors.js';
import { showName } from '../../base/names.js';
import { showText } from '../../base/text.js';
import { counted } from '../../base/units.js';
import { canonical } from '../../host/paths.js';
import { CacheFolder } from '../../mount/cache-folder.js';
import { say, warn } from '../output.js';

const CHANGE_TEXTS: Record<OtherChange['kind'], string> = {
  removed: 'was removed',
  renamed: 'was renamed to',
  linked: 'has the new link',
  attributes: 'has new attributes:',
  special: 'is a new device, fifo or socket',
  damaged: 'LOST: a change to it is damaged',
};

const showRanges = (ranges: Range[]): string => ranges.map(({ start, end }) => `${start}-${end - 1}`).join(', ');

function describeObject({ path, savedAs, lost, uncached, problem }: SalvagedObject): string {
  const remarks = [
    savedAs && (savedAs === path ? 'copied' : `copied as ${showName(savedAs)}`),
    lost.length > 0 && `LOST: bytes ${showRanges(lost)} are damaged or gone`,
    uncached.length > 0 && `bytes ${showRanges(uncached)} are only on the server, and were not changed here`,
    problem && showText(problem),
  ];
  return `${showName(path)}: ${remarks.filter(Boolean).join('; ')}`;
}

function describeChange({ kind, path, newPath, values = {} }: OtherChange): string {
  const detail = newPath
    ? showName(newPath)
    : Object.entries(values)
        .map((pair) => pair.join(' '))
        .join(', ');
  return `${showName(path) || '.'}: ${CHANGE_TEXTS[kind]} ${detail}`.trimEnd();
}

function describe({ cacheDir, to, objects, changes, faults }: Salvage): string[] {
  const saved = objects.filter(({ savedAs }) => savedAs !== undefined).length;
  const isEmpty = objects.length + changes.length + faults.length === 0;
  const outcome = `${counted(saved, 'name')} copied to ${to}, and ${counted(changes.length, 'other change')}`;
  return [
    ...(changes.length > 0
      ? ['Make these changes to the export first. Each path on the left is as the server has it now.']
      : []),
    ...changes.map(describeChange),
    ...(changes.length > 0 && objects.length > 0 ? ['Then copy these back.'] : []),
    ...objects.map(describeObject),
    ...[...faults, isEmpty ? 'no unsent work' : outcome].map((line) => showText(`${cacheDir}: ${line}`)),
  ];
}

const NAME_FIELDS = ['path', 'savedAs', 'newPath'];

export async function run(flags: { cacheDir: string; to: string; json?: boolean }): Promise<void> {
  const salvaged = salvage(new CacheFolder(canonical(flags.cacheDir)), canonical(flags.to), warn);
  const showNames = (field: string, value: unknown): unknown =>
    NAME_FIELDS.includes(field) && typeof value === 'string' ? showName(value as OtherChange['path']) : value;
  say(flags.json ? JSON.stringify(salvaged, showNames) : salvaged.flatMap(describe).join('\n'));
  if (!salvaged.every(isComplete)) throw new FsError('EIO', 'not all unsent work was recovered: the report says what');
}

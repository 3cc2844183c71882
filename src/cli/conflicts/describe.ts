/** How conflicts and discarded versions are printed, as text and as JSON. */
import { quote } from 'shlex';
import {
  type Discard,
  isFromEarlierJcfs,
  isPartial,
  type OpenConflict,
  type Restorable,
} from '../../admin/conflicts.js';
import type { CacheTarget } from '../../admin/find-caches.js';
import type { Name } from '../../base/names.js';
import { showPath, showText } from '../../base/text.js';
import { showSize } from '../../base/units.js';

/** A way to resolve a conflict: the flags, and what they do. */
type Choice = [flags: string, effect: string];

/** Bounds the listing of a set, since a repository can have thousands of members. JSON has them all. */
const MAX_MEMBERS_SHOWN = 20;

function showTime(timeMs: number): string {
  return `${new Date(timeMs).toISOString().slice(0, 16).replace('T', ' ')} UTC`;
}

/** Quotes a word for a shell. A control character takes the $'...' form, so that it does not reach the terminal. */
function shellWord(word: string): string {
  if (showText(word) === word) return quote(word);
  const escape = (byte: string): string => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`;
  return `$'${Buffer.from(word)
    .toString('latin1')
    .replace(/[^\w/.-]/g, escape)}'`;
}

/** The command names the whole cache, and picks by number, since one path can have several conflicts at and below it. */
function commandFor({ mountpoint, relayCacheDir }: CacheTarget, flags: string): string {
  const cache = relayCacheDir === undefined ? shellWord(mountpoint) : `--cache-dir ${shellWord(relayCacheDir)}`;
  return `jcfs conflicts ${cache} ${flags}`;
}

function choicesBetweenVersions(conflict: OpenConflict): Choice[] {
  const replacing: Choice = isPartial(conflict)
    ? ['--keep mine --force', 'replace theirs with the partial file']
    : ['--keep mine', 'replace theirs'];
  return [
    ...(conflict.mergeable ? [['--merge', 'combine the edits'] satisfies Choice] : []),
    replacing,
    ['--keep theirs', conflict.cameFrom === undefined ? 'remove mine' : 'move mine back'],
    ...(isFromEarlierJcfs(conflict) ? [] : [['--keep both', 'leave both as they are'] satisfies Choice]),
  ];
}

function choicesOf(conflict: OpenConflict): Choice[] {
  const both = (mine: string, theirs: string): Choice[] => [
    ['--keep mine', mine],
    ['--keep theirs', theirs],
  ];
  switch (conflict.kind) {
    case 'both':
      return choicesBetweenVersions(conflict);
    case 'restored':
      return both('leave it in place', conflict.cameFrom === undefined ? 'remove it' : 'move it back');
    case 'kept':
      return both('remove it', 'leave it in place');
    case 'refused':
      return both('try again', 'drop the refused work');
    case 'undone':
      return [['--keep theirs', 'clear this']];
  }
}

function commandsOf(target: CacheTarget, conflict: OpenConflict): { command: string; effect: string }[] {
  return choicesOf(conflict).map(([flags, effect]) => ({
    command: commandFor(target, `--number ${conflict.number} ${flags}`),
    effect,
  }));
}

function describeVersions(conflict: OpenConflict): string[] {
  const { mine, theirs } = conflict;
  const sizeAndTime = ({ size, timeMs }: NonNullable<typeof mine>): string =>
    `${showSize(size)}, changed ${showTime(timeMs)}`;
  const mount = theirs?.host ? `a mount on ${theirs.host}` : `the mount with cache ${theirs?.cache}`;
  const authors = { program: ' by a program on the server', mount: ` by ${mount}` };
  return [
    ...(mine ? [`mine:   ${sizeAndTime(mine)}`] : []),
    ...(theirs ? [`theirs: ${sizeAndTime(theirs)}${theirs.by ? showText(authors[theirs.by]) : ''}`] : []),
    ...(isPartial(conflict) ? ['mine is PARTIAL: some of its bytes are not the ones that it had'] : []),
  ];
}

function describeFiles({ mountpoint }: CacheTarget, { copyPath, members, cameFrom }: OpenConflict): string[] {
  const show = (path: Name): string => showPath(mountpoint, path);
  if (!members) {
    const origin = cameFrom === undefined ? '' : `, which was renamed from ${show(cameFrom)}`;
    return copyPath === undefined ? [] : [`mine is ${show(copyPath)}${origin}`];
  }
  const hidden = members.length - MAX_MEMBERS_SHOWN;
  return [
    'these files are resolved together:',
    ...members
      .slice(0, MAX_MEMBERS_SHOWN)
      .map(
        (each) => `  ${show(each.path)}: ${each.copyPath ? `mine is ${show(each.copyPath)}` : 'mine has no such file'}`,
      ),
    ...(hidden > 0 ? [`  and ${hidden} more, which --json lists`] : []),
  ];
}

export function describeConflict(target: CacheTarget, conflict: OpenConflict): string {
  const { number, path, detail, timeMs } = conflict;
  const commands = commandsOf(target, conflict);
  const width = Math.max(...commands.map(({ effect }) => effect.length));
  return [
    `${number}  ${showPath(target.mountpoint, path)}: ${showText(detail)} (${showTime(timeMs)})`,
    ...describeFiles(target, conflict),
    ...describeVersions(conflict),
    ...('mount' in target ? [] : ['to resolve it, first mount this cache']),
    ...commands.map(({ command, effect }) => `to ${`${effect}:`.padEnd(width + 1)} ${command}`),
  ].join('\n    ');
}

export function conflictToJson(target: CacheTarget, conflict: OpenConflict): object {
  const { mine = null, theirs = null, mergeable = false, members, cameFrom } = conflict;
  const show = (path: Name | undefined): string | null =>
    path === undefined ? null : showPath(target.mountpoint, path);
  const pathsOf = ({ path, copyPath }: Pick<OpenConflict, 'path' | 'copyPath'>): object => ({
    path: show(path),
    copyPath: show(copyPath),
  });
  return {
    ...conflict,
    ...pathsOf(conflict),
    partial: isPartial(conflict),
    mine,
    theirs,
    mergeable,
    cameFrom: show(cameFrom),
    members: members?.map(pathsOf) ?? null,
    commands: commandsOf(target, conflict),
  };
}

/** One line for each version that was not kept, and one that tells how to get the others back. */
export function describeDiscards(target: CacheTarget, discards: Discard[]): string[] {
  const kept = discards.flatMap(({ number }) => number ?? []);
  const lost = discards.flatMap(({ path, side, whyNotKept }) =>
    whyNotKept ? `    NOT KEPT: ${showPath(target.mountpoint, path)} (${side}): ${showText(whyNotKept)}` : [],
  );
  if (kept.length === 0) return lost;
  const way =
    kept.length === 1
      ? `to get ${discards.find(({ number }) => number)?.side} back: ${commandFor(target, `--restore ${kept[0]}`)}`
      : `${kept.length} discarded versions can be got back: ${commandFor(target, '--discarded')}`;
  return [...lost, `    ${way}`];
}

export function describeRestorable(target: CacheTarget, version: Restorable): string {
  const { number, path, side, size, partial, timeMs, untilMs } = version;
  const what = `${side}, ${showSize(size)}${partial ? ', PARTIAL' : ''}`;
  const when = `discarded ${showTime(timeMs)}, kept until ${showTime(untilMs)} at most`;
  return `${number}  ${showPath(target.mountpoint, path)}: ${what}, ${when}\n    to get it back: ${commandFor(target, `--restore ${number}`)}`;
}

export function restorableToJson(target: CacheTarget, version: Restorable): object {
  const command = commandFor(target, `--restore ${version.number}`);
  return { ...version, path: showPath(target.mountpoint, version.path), command };
}

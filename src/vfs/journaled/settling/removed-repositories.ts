/**
 * For a git repository that one side has removed and the other has used. A commit needs all that came before it, so the
 * repository stays whole, with one conflict on its folder.
 */
import { isFolder } from '../../../base/attributes.js';
import type { Name } from '../../../base/names.js';
import { refOf } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, modeOf } from '../../../store/nodes.js';
import type { RepositoryFile } from './ref-values.js';
import { recreate, type Tools } from './versions.js';

/** git does not take a folder for a repository without these, even if they are empty. */
const NEEDED_FOLDERS = ['objects', 'refs'];
const LACK = 'the server has removed this repository, and what was not cached could not be put back: run git fsck';

/** Returns the nodes that have been dealt with, or undefined if this is no such repository. */
export function settleRemoved(tools: Tools, repository: number, files: RepositoryFile[]): number[] | undefined {
  const { base, ours, theirs } = files.find(({ path }) => path === 'HEAD') ?? {};
  const folder = tools.store.nodes.get(repository);
  if (folder.liveness === 'unlinked' && base && theirs) return keepTheirs(tools, repository, files);
  const isGone = base && ours && tools.remote.survey.object(folder) === null && theirs === null;
  return isGone && files.some((file) => file.ours && file.isChangedHere)
    ? restoreOurs(tools, repository, files)
    : undefined;
}

/** The repository's own folder is then not empty, so folders.ts keeps it and records the conflict. */
function keepTheirs(tools: Tools, repository: number, files: RepositoryFile[]): number[] | undefined {
  const { store, local, remote, revision } = tools;
  const removed = files
    .filter(({ entry }) => remote.survey.occupant(entry))
    .flatMap(({ entry }) => store.nodes.find(local.baseOf(entry) ?? MISSING) ?? [])
    .filter(({ liveness }) => liveness === 'unlinked');
  const hasNewName = (folder: number): boolean =>
    remote.survey.namesIn(folder).some((name) => !local.names.get(refOf({ folder, name }))?.base);
  const folders = [repository, ...removed.filter((node) => isFolder(modeOf(node))).map(({ ino }) => ino)];
  if (!files.some(({ isChangedThere }) => isChangedThere) && !folders.some(hasNewName)) return undefined;
  for (const { ino } of removed) revision.revert(ino);
  return removed.map(({ ino }) => ino);
}

/** folders.ts then puts the repository's own folder back, and records the conflict. */
function restoreOurs(tools: Tools, repository: number, files: RepositoryFile[]): number[] {
  const { store, local, remote, revision, rewriter, recorder } = tools;
  revision.begin();
  const gone = files.filter(({ base, ours, theirs }) => base && ours && theirs === null);
  const whole = gone.filter(({ ours }) => store.isWhole(ours as CachedNode));
  const settled = whole.flatMap(({ entry, base, ours }) => {
    const [original, current] = [(base as CachedNode).ino, (ours as CachedNode).ino];
    if (original !== current) revision.revert(original);
    recreate(tools, current, entry, entry, { sourceId: 0, filledIn: '' });
    return [original, current];
  });
  for (const { entry } of files.filter(({ path }) => NEEDED_FOLDERS.includes(path))) {
    const node = store.nodes.find(store.entries.get(entry) ?? MISSING);
    const isGone =
      node && isFolder(modeOf(node)) && !local.creationOf(node.ino) && remote.survey.occupant(entry) === null;
    if (isGone) rewriter.recreateFolder(node.ino);
  }
  if (whole.length < gone.length)
    recorder.record('undone', repository, { folder: repository, name: 'objects' as Name }, LACK);
  return settled;
}

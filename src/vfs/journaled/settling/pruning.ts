/**
 * Warns when the server may have pruned objects that our refs need, and that are not cached. Objects are not parsed, so it
 * cannot be certain. A `gc` loses nothing reachable, so they must also have deleted or moved a ref.
 */
import type { Name } from '../../../base/names.js';
import type { Store } from '../../../store/store.js';
import { baseRefs, isLooseRef, NO_VALUE, ourRefs, type RepositoryFile, type TheirRefs } from './ref-values.js';
import type { Tools } from './versions.js';

const OBJECT = /^objects\/([0-9a-f]{2}\/[0-9a-f]+|pack\/.*\.pack)$/;
const DETAIL =
  'the server has deleted or moved a ref and removed objects that are not cached here, which our refs may need: run git fsck';

/** Whether they have removed an object that cannot be sent again. */
export const hasLostObjects = (store: Store, files: RepositoryFile[]): boolean =>
  files.some(
    ({ path, base, ours, theirs }) =>
      OBJECT.test(path) && ours && ours.ino === base?.ino && theirs === null && !store.isWhole(ours),
  );

/** Call it before the repository's work is revised. */
export function warnOfPruning(tools: Tools, repository: number, files: RepositoryFile[], theirs?: TheirRefs): void {
  const { store, recorder } = tools;
  if (!theirs || !hasLostObjects(store, files)) return;
  const isUsedHere =
    ourRefs(store, repository, files)?.some(({ base, ours }) => ours !== base && ours !== NO_VALUE) ??
    files.some(({ path, isChangedHere }) => isLooseRef(path) && isChangedHere);
  const isDropped = ([name, value]: [string, string]): boolean => (theirs.get(name)?.theirs ?? value) !== value;
  if (isUsedHere && [...baseRefs(store, repository, files)].some(isDropped))
    recorder.record('undone', repository, { folder: repository, name: 'objects' as Name }, DETAIL);
}

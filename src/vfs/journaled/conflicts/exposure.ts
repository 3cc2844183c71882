/** Keeps the local version of an object from becoming open to anyone who could not get at it before a conflict. */
import { type Guarded, hasAccessAcl, narrowestMode } from '../../../base/acl.js';
import type { Store } from '../../../store/store.js';

/** The limit for an object that leaves the folders which may have hidden it. */
export const OWNER_ONLY = 0o700;

/** Takes from the group and others the rights that `limit` does not give them. */
export const limitMode = (mode: number, limit: number): number => mode & (limit | ~0o077);

/** The limit that one version's mode sets for another. Whoever may read the first may also run the second. */
export const limitSetBy = (mode: number): number => mode | ((mode & 0o044) >> 2);

/** The rights of the group and others that count for nothing in a folder of this mode, since they cannot enter it. */
export const rightsHiddenBy = (folderMode: number): number =>
  (folderMode & 0o010 ? 0 : 0o070) | (folderMode & 0o001 ? 0 : 0o007);

/** A mode that lets in everyone whom the folder's ACL may let in. Those whom it names can be anyone. */
export const widestMode = (folder: Guarded): number =>
  folder.attributes.mode | (hasAccessAcl(folder) && folder.attributes.mode & 0o010 ? 0o001 : 0);

/** The folder and those above it, by inode number. */
function foldersFrom(store: Store, folder: number): Map<number, Guarded> {
  const folders = new Map<number, Guarded>();
  for (
    let node = store.nodes.find(folder);
    node && !folders.has(node.ino);
    node = store.nodes.find(store.entryOf(node.ino).folder)
  )
    folders.set(node.ino, node.metadata);
  return folders;
}

/** The rights that a move between the folders had put out of reach. An object gives them up if that move is undone. */
export function rightsHiddenByMove(store: Store, from: number, to: number): number {
  if (from === to) return 0;
  const [left, entered] = [foldersFrom(store, from), foldersFrom(store, to)];
  const hiddenBy = (folders: Iterable<Guarded>, modeOf: (folder: Guarded) => number): number =>
    [...folders].reduce((hidden, folder) => hidden | rightsHiddenBy(modeOf(folder)), 0);
  const newlyAbove = [...entered].flatMap(([ino, folder]) => (left.has(ino) ? [] : folder));
  return hiddenBy(newlyAbove, narrowestMode) & ~hiddenBy(left.values(), widestMode);
}

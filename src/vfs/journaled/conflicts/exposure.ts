/** Keeps the local version of an object from becoming open to anyone who could not get at it before a conflict. */
import {
  type AttributeChanges,
  type Attributes,
  type NewObject,
  PERMISSION_BITS,
  S_ISGID,
} from '../../../base/attributes.js';
import { type Identity, permittedObject } from '../../../journal/identity.js';
import type { Metadata } from '../../../journal/records.js';
import { modeOf } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';

/** The limit for an object that leaves the folders which may have hidden it. */
export const OWNER_ONLY = 0o700;

export interface Remake {
  what: NewObject;
  /** To be applied after the creation. */
  changes: AttributeChanges | undefined;
  /** What the object ends up with. */
  mode: number;
  gid: number;
}

/** Takes from the group and others the rights that `limit` does not give them. */
export const limitMode = (mode: number, limit: number): number => mode & (limit | ~0o077);

/** The limit that one version's mode sets for another. Whoever may read the first may also run the second. */
export const limitSetBy = (mode: number): number => mode | ((mode & 0o044) >> 2);

/** The rights of the group and others that count for nothing in a folder of this mode, since they cannot enter it. */
export const rightsHiddenBy = (folderMode: number): number =>
  (folderMode & 0o010 ? 0 : 0o070) | (folderMode & 0o001 ? 0 : 0o007);

function rightsHiddenIn(store: Store, folder: number): number {
  let hidden = 0;
  const seen = new Set<number>();
  for (
    let node = store.nodes.find(folder);
    node && !seen.has(node.ino);
    node = store.nodes.find(store.entryOf(node.ino).folder)
  ) {
    seen.add(node.ino);
    hidden |= rightsHiddenBy(modeOf(node));
  }
  return hidden;
}

/** The rights that a move between the folders had put out of reach. An object gives them up if that move is undone. */
export const rightsHiddenByMove = (store: Store, from: number, to: number): number =>
  from === to ? 0 : rightsHiddenIn(store, to) & ~rightsHiddenIn(store, from);

/** Without `--trust-ids`, a new object gets the serving user's group or its folder's, whichever group it had. */
export function remakeOf(
  { attributes, target }: Metadata,
  folder: Attributes,
  server: Identity,
  limit = 0o777,
): Remake {
  const { uid, gid, rdev } = attributes;
  const what = permittedObject(server, {
    mode: target ? attributes.mode : limitMode(attributes.mode, limit),
    uid,
    gid,
    target,
    rdev: rdev || undefined,
  });
  const { mode } = what;
  const givenGid = (folder.mode & S_ISGID) !== 0 ? folder.gid : server.gid;
  if (server.trustIds || givenGid === gid || target) return { what, changes: undefined, mode, gid };
  if (server.groups.includes(gid))
    return { what: { mode: limitMode(mode, OWNER_ONLY) }, changes: { gid, mode: mode & PERMISSION_BITS }, mode, gid };
  // Under another group, members of the old one count as others, and some others count as the group.
  const common = (mode >> 3) & mode & 0o7;
  const safe = limitMode(mode, (common << 3) | common);
  return { what: { mode: safe }, changes: undefined, mode: safe, gid: givenGid };
}

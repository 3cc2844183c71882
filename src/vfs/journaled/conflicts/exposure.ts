/** Keeps an object that is made anew on the server from being open to anyone who could not get at it before. */
import {
  type AttributeChanges,
  type Attributes,
  type NewObject,
  PERMISSION_BITS,
  S_ISGID,
} from '../../../base/attributes.js';
import { type Identity, permittedObject } from '../../../journal/identity.js';
import type { Metadata } from '../../../journal/records.js';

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

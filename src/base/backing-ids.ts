/**
 * The backing ids of a local tree, which caches store and compare too: DEVICE.INODE.TYPE.INCARNATION[.NUMBERING].
 *
 * - The incarnation tells apart the objects that have had one inode number. It is 0 where nothing does.
 * - Only a filesystem that may number its inodes afresh at each mount has a numbering, which stands for the mount.
 *
 * Other trees have ids of other shapes, of which only equality is known.
 */
export interface BackingIdParts {
  device: bigint;
  inode: bigint;
  type: number;
  incarnation: bigint;
  numbering: string | undefined;
}

export function formatBackingId({ device, inode, type, incarnation, numbering }: BackingIdParts): string {
  const id = `${device.toString(36)}.${inode.toString(36)}.${type.toString(36)}.${incarnation.toString(36)}`;
  return numbering === undefined ? id : `${id}.${numbering}`;
}

const part = (id: string, from: number, to: number): string => id.split('.').slice(from, to).join('.');

/** Whether the object can get another id while it exists, as on FUSE once the kernel has forgotten its inode. */
export const isTransient = (id: string): boolean => part(id, 4, 5) !== '';

/** Whether an object that is created later can get the same id, as on overlayfs. */
export const mayBeReused = (id: string): boolean => part(id, 3, 4) === '0';

/** Whether the ids are equal, but for the mount. That is evidence of one object only under one name. */
export const isSameInode = (one: string, other: string): boolean => part(one, 0, 4) === part(other, 0, 4);

/** Whether a name's id has changed in the way that all do when their filesystem is mounted again. */
export function isRenumbered(before: string, now: string): boolean {
  if (isTransient(now)) return part(before, 4, 5) !== part(now, 4, 5);
  return before !== now && !mayBeReused(now) && part(now, 3, 4) !== '' && part(before, 1, 5) === part(now, 1, 5);
}

/**
 * Whether an unchanged ctime vouches for a file that has a new id. exFAT and many FUSE filesystems have no ctime, and
 * repeat the mtime, which a rename leaves as it is.
 */
export function hasTellingCtime(before: string, now: string, times: { ctime: bigint; mtime: bigint }): boolean {
  return !isTransient(now) || times.ctime !== times.mtime || (mayBeReused(now) && isSameInode(before, now));
}

/**
 * The owners of extents. A file's own bytes belong to its inode number. Bytes that are kept beside them, and never
 * served, belong to a negative number: one in each band below. These numbers are part of the stored format.
 */

/** A cache that follows a journal has no inode number this high. */
export const BAND = 2 ** 50;

/** Bytes of some earlier version, as a guess for deltas: see bases.ts. */
export const basisOf = (ino: number): number => -ino;

/** The server's bytes that unsent work has replaced: see originals.ts. */
export const originalsOf = (ino: number): number => -(BAND + ino);

/** A snapshot that is still being fetched. */
export const draftOf = (ino: number): number => -(2 * BAND + ino);

/** The bytes of a pinned file's last whole version: see snapshots.ts. Of all the bands, only this is never evicted. */
export const snapshotOf = (ino: number): number => -(3 * BAND + ino);

export const fileOf = (owner: number): number => (owner < 0 ? -owner % BAND : owner);

/** `fileOf` in SQL. */
export const FILE_OF_EXTENT = `iif(extents.ino < 0, -extents.ino % ${BAND}, extents.ino)`;

import { FsError } from '../base/errors.js';
import { type Name, nameToBytes } from '../base/names.js';
import type { Filesystem } from '../vfs/filesystem.js';

export function xattrValue(filesystem: Filesystem, ino: number, name: Name): Buffer {
  const value = filesystem.xattrs(ino).find((xattr) => xattr.name === name)?.value;
  if (!value) throw new FsError('ENODATA');
  return value;
}

export function xattrNames(filesystem: Filesystem, ino: number): Buffer {
  return nameToBytes(
    filesystem
      .xattrs(ino)
      .map(({ name }) => `${name}\0`)
      .join('') as Name,
  );
}

/** From the flags of setxattr(2). */
export function xattrCondition(flags: number): 'exist' | 'beNew' | undefined {
  return flags & 1 ? 'beNew' : flags & 2 ? 'exist' : undefined;
}

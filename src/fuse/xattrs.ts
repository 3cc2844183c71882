import { XATTR_PREFIX } from '../base/attributes.js';
import { FsError } from '../base/errors.js';
import { type Name, nameToBytes } from '../base/names.js';
import type { Filesystem, XattrCondition } from '../vfs/filesystem.js';

export async function xattrValue(filesystem: Filesystem, ino: number, name: Name): Promise<Buffer> {
  // The kernel and ls ask for others all the time, and that must cost no request.
  const xattrs = name.startsWith(XATTR_PREFIX) ? await filesystem.xattrs(ino) : [];
  const value = xattrs.find((xattr) => xattr.name === name)?.value;
  if (!value) throw new FsError('ENODATA');
  return value;
}

export async function xattrNames(filesystem: Filesystem, ino: number): Promise<Buffer> {
  return nameToBytes((await filesystem.xattrs(ino)).map(({ name }) => `${name}\0`).join('') as Name);
}

/** From the flags of setxattr(2). */
export function xattrCondition(flags: number): XattrCondition {
  return flags & 1 ? 'beNew' : flags & 2 ? 'exist' : undefined;
}

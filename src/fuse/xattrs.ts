/** The handling of extended attributes that both drivers share. */
import { isAclName } from '../base/acl.js';
import { XATTR_PREFIX } from '../base/attributes.js';
import { FsError } from '../base/errors.js';
import { type Name, nameToBytes } from '../base/names.js';
import type { Filesystem, XattrCondition } from '../vfs/filesystem.js';

export async function xattrValue(filesystem: Filesystem, ino: number, name: Name): Promise<Buffer> {
  // The kernel and ls constantly ask for xattrs outside "user.", which must not cost a request to the server.
  const xattrs = name.startsWith(XATTR_PREFIX)
    ? await filesystem.xattrs(ino)
    : isAclName(name)
      ? filesystem.acls(ino)
      : [];
  const value = xattrs.find((xattr) => xattr.name === name)?.value;
  if (!value) throw new FsError('ENODATA');
  return value;
}

export async function xattrNames(filesystem: Filesystem, ino: number): Promise<Buffer> {
  return nameToBytes((await filesystem.xattrs(ino)).map(({ name }) => `${name}\0`).join('') as Name);
}

/** Decodes XATTR_CREATE and XATTR_REPLACE in the flags of setxattr(2). */
export function xattrCondition(flags: number): XattrCondition {
  return flags & 1 ? 'beNew' : flags & 2 ? 'exist' : undefined;
}

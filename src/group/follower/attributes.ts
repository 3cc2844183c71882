import { isDeepStrictEqual } from 'node:util';
import { isSymlink, PERMISSION_BITS, privilegeBits } from '../../base/attributes.js';
import { unless } from '../../base/errors.js';
import type { Metadata } from '../../journal/records.js';
import type { TreeNode } from '../../tree/tree.js';

/** Resolves to whether any had to change. */
async function copyXattrs(node: TreeNode, { xattrs }: Metadata, mode: number): Promise<boolean> {
  const found = isSymlink(mode) ? [] : await node.xattrs();
  if (isDeepStrictEqual(found, xattrs)) return false;
  // Only root may set an attribute of what it may not write.
  if (!(mode & 0o200)) await node.change({ mode: mode | 0o200 });
  for (const { name } of found) if (!xattrs.some((xattr) => xattr.name === name)) await node.setXattr(name, undefined);
  for (const { name, value } of xattrs) await node.setXattr(name, value);
  return true;
}

/** Gives a copy the owner, mode, mtime and extended attributes of its original, as far as this user may. */
export async function copyAttributes(node: TreeNode, original: Metadata): Promise<void> {
  const { mode, uid, gid, atime, mtime } = original.attributes;
  const found = (await node.stat()).attributes;
  const hasOtherOwner = found.uid !== uid || found.gid !== gid;
  const isOwnerRight =
    !hasOtherOwner ||
    (await unless(
      ['EPERM', 'EINVAL'],
      node.change({ uid, gid }).then(() => true),
    ));
  const hadOtherXattrs = await copyXattrs(node, original, found.mode);
  // Under another owner, a setuid program would run with that one's rights.
  const permissions = mode & PERMISSION_BITS & (isOwnerRight ? ~0 : ~privilegeBits(mode));
  if (hadOtherXattrs || (hasOtherOwner && isOwnerRight) || (found.mode & PERMISSION_BITS) !== permissions)
    await unless(['EPERM'], node.change({ mode: permissions }));
  if (found.mtime !== mtime) await unless(['EPERM'], node.change({ atime, mtime }));
}

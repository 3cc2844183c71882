/** How an object is made anew on the server with its group, mode and ACLs, and at no moment open to anyone else. */
import {
  ACCESS_ACL,
  type Acl,
  accessAclOf,
  aclXattrsOf,
  DEFAULT_ACL,
  defaultAclOf,
  type Guarded,
  inheritedFrom,
  isExtended,
  modeBitsOf,
  withAcl,
} from '../../../base/acl.js';
import {
  isFolder,
  type NewObject,
  PERMISSION_BITS,
  S_ISGID,
  type Xattr,
  XATTR_PREFIX,
} from '../../../base/attributes.js';
import { type Identity, permittedObject } from '../../../journal/identity.js';
import type { Operation } from '../../../journal/operations.js';
import type { CachedNode } from '../../../store/nodes.js';
import { aclOperation } from '../write/acl-writes.js';
import { haveSameEntries, limitAcl, narrowedTo, withoutOwningGroup } from './acl-limits.js';
import { limitMode, OWNER_ONLY } from './exposure.js';

/** Nobody but the owner gets rights beyond these. */
export interface Limit {
  mode: number;
  acl?: Acl;
  /** The owner of the version that sets the limit. */
  uid?: number;
}

export interface Remake {
  what: NewObject;
  /** The operations that go between the creation and the bytes, and those that follow the bytes. */
  opening: Operation[];
  closing: Operation[];
  /** What the object ends up with. */
  mode: number;
  gid: number;
  xattrs: Xattr[];
}

/** The mode and the access ACL for an object that stands for `former`, and has this owner and group. */
export function accessUnder(
  former: Guarded,
  { uid, gid }: { uid: number; gid: number },
  limit?: Limit,
): { mode: number; acl: Acl } {
  let mode = limitMode(former.attributes.mode, limit?.mode ?? 0o777);
  let acl = accessAclOf(former);
  if (limit?.acl && !haveSameEntries(acl, limit.acl)) acl = limitAcl(acl, limit.acl);
  if (gid !== former.attributes.gid) {
    // Under another group, members of the old one count as others, and some others count as the group.
    const common = (mode >> 3) & mode & 0o7;
    if (isExtended(acl)) acl = withoutOwningGroup(acl, former.attributes.gid);
    else mode = limitMode(mode, (common << 3) | common);
  }
  // An ACL does not name the owner, who would be locked out of their own file.
  const owner = former.attributes.uid;
  if (isExtended(acl) && ![0, uid].includes(owner) && (limit?.uid ?? owner) === owner)
    acl = { ...acl, users: new Map(acl.users).set(owner, acl.owner) };
  acl = narrowedTo(acl, mode);
  return { mode: (mode & ~0o777) | modeBitsOf(acl), acl };
}

const aclsAsText = (object: Guarded): string =>
  aclXattrsOf(object)
    .map(({ name, value }) => name + value.toString('hex'))
    .join();

/** Without `--trust-ids`, a new object gets the serving user's group or its folder's, whichever group it had. */
export function remakeOf({ ino, metadata }: CachedNode, folder: Guarded, server: Identity, limit?: Limit): Remake {
  const { attributes, target } = metadata;
  const { uid, rdev } = attributes;
  const permitted = permittedObject(server, {
    mode: attributes.mode,
    uid,
    gid: attributes.gid,
    target,
    rdev: rdev || undefined,
  });
  if (target)
    return { what: permitted, opening: [], closing: [], mode: permitted.mode, gid: attributes.gid, xattrs: [] };

  const givenGid = server.trustIds
    ? attributes.gid
    : folder.attributes.mode & S_ISGID
      ? folder.attributes.gid
      : server.gid;
  const gid = server.groups.includes(attributes.gid) ? attributes.gid : givenGid;
  const { mode, acl } = accessUnder(
    { ...metadata, attributes: { ...attributes, mode: permitted.mode } },
    { uid: server.trustIds ? uid : server.uid, gid },
    limit,
  );
  const defaults = defaultAclOf(metadata);
  const own = metadata.xattrs.filter(({ name }) => name.startsWith(XATTR_PREFIX));
  const result = { mode, gid, xattrs: withAcl(withAcl(own, ACCESS_ACL, acl), DEFAULT_ACL, defaults) };

  const inherited = inheritedFrom(folder, mode);
  const remade = { attributes: { ...attributes, mode }, xattrs: result.xattrs };
  const inheritsAll =
    inherited.mode === mode && aclsAsText({ ...remade, xattrs: inherited.xattrs }) === aclsAsText(remade);
  // A folder may merge with one that the server has made, which must keep its own mode and ACLs if that can be helped.
  if (gid === givenGid && inheritsAll && (isFolder(mode) || !isExtended(acl))) {
    // The cache skips the records of a folder with unsent work, so the folder may have a default ACL by now.
    const mayInherit = !isFolder(mode) && (mode & 0o070) !== 0 && server.capabilities?.includes('acls') === true;
    const opening: Operation[] = mayInherit
      ? [{ kind: 'setXattr', node: ino, name: ACCESS_ACL, value: undefined }]
      : [];
    return { ...result, what: { ...permitted, mode }, opening, closing: [] };
  }
  const closing: Operation[] = gid === givenGid ? [] : [{ kind: 'change', node: ino, changes: { gid } }];
  if (!inheritsAll || isExtended(acl)) closing.push(aclOperation(ino, ACCESS_ACL, acl, mode));
  if (!inheritsAll && isFolder(mode)) closing.push(aclOperation(ino, DEFAULT_ACL, defaults, mode));
  closing.push({ kind: 'change', node: ino, changes: { mode: mode & PERMISSION_BITS } });
  return { ...result, what: { ...permitted, mode: limitMode(mode, OWNER_ONLY) }, opening: [], closing };
}

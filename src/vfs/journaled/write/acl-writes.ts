/**
 * Changes ACLs in the cache and the oplog. Ids are the server's. Call these functions within a transaction.
 *
 * An access ACL includes the mode, so a `change` of the mode follows it, which is what settling merges.
 */
import {
  ACCESS_ACL,
  type Acl,
  accessAclOf,
  encodeAcl,
  type Guarded,
  isExtended,
  minimalAcl,
  narrowestMode,
  storedAcl,
  withAcl,
  withXattr,
} from '../../../base/acl.js';
import { NO_BYTES } from '../../../base/bytes.js';
import type { Name } from '../../../base/names.js';
import type { Operation, OperationOf } from '../../../journal/operations.js';
import type { CachedNode } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';

/**
 * While unsent work changes an ACL, the node keeps the server's under this name, among its xattrs. The next record
 * replaces those, and so drops it. Only `user.*` attributes and ACLs are shown or sent.
 */
const baseName = (name: Name): Name => `base.${name}` as Name;

export const hasChangedAcl = ({ xattrs }: Guarded): boolean => xattrs.some(({ name }) => name.startsWith('base.'));

/** The ACL of that name, unless there is none or it is a minimal access ACL. */
export function aclOf(object: Guarded, name: Name): Acl | undefined {
  if (name !== ACCESS_ACL) return storedAcl(object.xattrs, name);
  const acl = accessAclOf(object);
  return isExtended(acl) ? acl : undefined;
}

/** False also for a change that was made before the server had the object, or that has been answered and is sent again. */
export const hasBaseAcl = ({ xattrs }: Guarded, name: Name): boolean =>
  xattrs.some((xattr) => xattr.name === baseName(name));

/** The ACL that the node's unsent work builds on. */
export const baseAclOf = (object: Guarded, name: Name): Acl | undefined =>
  hasBaseAcl(object, name) ? storedAcl(object.xattrs, baseName(name)) : aclOf(object, name);

export function setBaseAcl({ nodes }: Store, ino: number, name: Name, acl: Acl | undefined): void {
  const { metadata } = nodes.get(ino);
  const xattrs = withXattr(metadata.xattrs, baseName(name), acl ? encodeAcl(acl) : NO_BYTES);
  nodes.update(ino, { metadata: { ...metadata, xattrs } });
}

/** Call it when an applied change of an ACL has left the oplog. That ACL is the base of later changes. */
export function advanceBaseAcl({ nodes, oplog }: Store, { node, name, value }: OperationOf<'setXattr'>): void {
  const metadata = nodes.find(node)?.metadata;
  if (!metadata) return;
  const isChangedAgain = oplog
    .ofNode(node)
    .some(({ operation }) => operation.kind === 'setXattr' && operation.name === name);
  const xattrs = withXattr(metadata.xattrs, baseName(name), isChangedAgain ? (value ?? NO_BYTES) : undefined);
  nodes.update(node, { metadata: { ...metadata, xattrs } });
}

/**
 * For a change of an extended attribute that is given up. Without their ACL, the modes that follow would give the mask's
 * rights to the group. So they keep only what the ACL gives everyone, or the server gives already.
 */
export function narrowModesAfter({ nodes, oplog }: Store, { id, operation: refused }: OplogRow): void {
  if (refused.kind !== 'setXattr' || refused.name !== ACCESS_ACL || !refused.value) return;
  const { metadata, baseMode = 0 } = nodes.get(refused.node);
  const xattrs = [{ name: refused.name, value: refused.value }];
  for (const row of oplog.ofNode(refused.node).filter((each) => each.id > id)) {
    const { operation } = row;
    if (operation.kind === 'setXattr' && operation.name === ACCESS_ACL) return;
    if (operation.kind !== 'change' || operation.changes.mode === undefined) continue;
    const { mode } = operation.changes;
    const allowed = narrowestMode({ attributes: { ...metadata.attributes, mode }, xattrs }) | baseMode;
    oplog.rewrite(row, { ...operation, changes: { ...operation.changes, mode: mode & allowed } });
  }
}

export function storeAcl({ nodes }: Store, ino: number, name: Name, acl: Acl | undefined): void {
  const { metadata } = nodes.get(ino);
  nodes.update(ino, { metadata: { ...metadata, xattrs: withAcl(metadata.xattrs, name, acl) } });
}

/** An access ACL is removed by setting a minimal one. A plain removal would leave the group with the mask's rights. */
export function aclOperation(node: number, name: Name, acl: Acl | undefined, mode: number): Operation {
  const value = acl ?? (name === ACCESS_ACL ? minimalAcl(mode) : undefined);
  return { kind: 'setXattr', node, name, value: value && encodeAcl(value) };
}

/** Leaves the mode to the caller. Returns false if the node has no such ACL, and gets none. */
export function writeAcl(store: Store, node: CachedNode, name: Name, acl: Acl | undefined): boolean {
  const { ino, metadata, liveness, id } = node;
  if (!aclOf(metadata, name) && !(name === ACCESS_ACL ? isExtended(acl) : acl)) return false;
  if (id !== 0) setBaseAcl(store, ino, name, baseAclOf(metadata, name));
  storeAcl(store, ino, name, acl);
  if (liveness !== 'unlinked') store.oplog.append(aclOperation(ino, name, acl, metadata.attributes.mode));
  return true;
}

/** Handles names that a folder lists but that cannot be examined, such as a dead mount point. */
import { S_IFDIR } from '../../base/attributes.js';
import { FsError, hasCode, isDefinitive } from '../../base/errors.js';
import { nameToBytes } from '../../base/names.js';
import type { Entry } from '../../journal/operations.js';
import type { TreeNode, TreeStat } from '../../tree/tree.js';
import type { Reconciler, ReconcileOptions } from './reconciler.js';
import type { Catalog, KnownObject } from '../state/catalog.js';

const BACKING_ID_PREFIX = 'unreadable.';

/** Whether the error concerns the name, rather than a shortage of the controller's own resources. */
export function isUnreadable(error: unknown): boolean {
  return isDefinitive(error) && !hasCode(error, 'EMFILE', 'ENFILE', 'ENOMEM', 'ENOSPC');
}

export function isStandIn(object: KnownObject | undefined): boolean {
  return object?.backingId.startsWith(BACKING_ID_PREFIX) === true;
}

/**
 * The stand-in for an unreadable name is a folder without permissions, since a file of size 0 could be read as empty.
 * Any use of the stand-in walks to the real name. That either fails with the real error, or finds another backing id,
 * and the real object then replaces the stand-in.
 */
function standIn({ folder, name }: Entry, { metadata }: KnownObject): TreeNode {
  const { uid, gid } = metadata.attributes;
  const stat: TreeStat = {
    backingId: `${BACKING_ID_PREFIX}${folder}.${nameToBytes(name).toString('base64url')}`,
    volume: metadata.volume,
    attributes: { mode: S_IFDIR, nlink: 1, uid, gid, rdev: 0, size: 0, blocks: 0, atime: 0n, mtime: 0n, ctime: 0n },
  };
  const deny = (): never => {
    throw new FsError('EACCES');
  };
  return {
    stat: async () => stat,
    xattrs: async () => [],
    close: () => undefined,
    target: deny, child: deny, names: deny, open: deny, create: deny, link: deny,
    unlink: deny, rename: deny, change: deny, setXattr: deny, watch: deny,
  }; // prettier-ignore
}

/** Resolves to the object that the name last led to, so that caches keep their copy, or else to a stand-in. */
export async function reconcileUnreadable(
  reconciler: Reconciler,
  catalog: Catalog,
  entry: Entry,
  options: ReconcileOptions,
): Promise<KnownObject | undefined> {
  const known = catalog.get(catalog.entry(entry.folder, entry.name) ?? 0);
  const folder = catalog.get(entry.folder);
  return known ?? (folder && reconciler.reconcileChild(entry.folder, entry.name, standIn(entry, folder), options));
}

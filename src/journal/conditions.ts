/**
 * Conditions, by which a cache tells a controller with the `conditions` capability more about what a shipment builds on.
 * Like a delta, a condition belongs to one shipment and is not stored in the oplog.
 */
import { list, u32, u53, u8, union, type ValueOf } from '../base/layout.js';
import { xattrsLayout } from './records.js';

export const conditionLayout = union({
  none: {},
  /**
   * With a rename that replaces a file. The rename is refused as `taken` if that file no longer has the name, or has
   * none of the `modes`. Neither counts while its foreign version is still the given one, since only the cache itself
   * can then have changed it.
   */
  replaces: { modes: list(u8, u32), foreignVersion: u53 },
  /** With a write at the end of a file. If another writer has changed the bytes, it goes to the file's present end. */
  append: {},
  /**
   * With a creation, for a controller with the `acls` capability: the ACLs that the object has inherited in the cache. It
   * gets them if its folder has no default ACL any more, since its mask would otherwise become the rights of its group.
   */
  inherits: { acls: xattrsLayout },
});
export type Condition = ValueOf<typeof conditionLayout>;

export const NO_CONDITION: Condition = { kind: 'none' };

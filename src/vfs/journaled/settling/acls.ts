/** Merges the ACLs that both sides have given to one object. The mode, and so the mask, is merged in versions.ts. */
import { ACCESS_ACL, type Acl, ACL_NAMES, encodeAcl, minimalAcl, parseAcl, withMode } from '../../../base/acl.js';
import type { Name } from '../../../base/names.js';
import { type CachedNode, modeOf } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';
import { haveSameEntries, limitAcl } from '../conflicts/acl-limits.js';
import { aclOf, aclOperation, baseAclOf, hasBaseAcl, setBaseAcl, storeAcl } from '../write/acl-writes.js';
import type { Revision } from './revision.js';
import type { Found } from './survey.js';

type MaybeAcl = Acl | undefined;

export function areSame(name: Name, one: MaybeAcl, other: MaybeAcl): boolean {
  if (name === ACCESS_ACL) return haveSameEntries(one, other);
  return one && other ? encodeAcl(one).equals(encodeAcl(other)) : one === other;
}

/** Where both sides have changed the ACL, everyone gets only what both give them. */
function merged(name: Name, base: MaybeAcl, current: CachedNode, { state }: Found): MaybeAcl {
  const [ours, theirs] = [aclOf(current.metadata, name), aclOf(state, name)];
  if (areSame(name, base, theirs) || areSame(name, ours, theirs)) return ours;
  if (areSame(name, base, ours)) return theirs;
  if (name !== ACCESS_ACL) return ours && theirs ? limitAcl(ours, theirs) : theirs;
  return limitAcl(ours ?? minimalAcl(modeOf(current)), theirs ?? minimalAcl(state.attributes.mode));
}

/**
 * Rewrites our change of an ACL, or the ACL of our save, so that theirs is not undone. Returns whether a change of ours has
 * lost by that.
 */
export function mergeAcls(
  { store, revision }: { store: Store; revision: Revision },
  original: CachedNode,
  { ino }: CachedNode,
  found: Found,
): boolean {
  if (found.state.foreignVersion === original.foreignVersion) return false;
  let hasLost = false;
  for (const name of ACL_NAMES) {
    const current = store.nodes.get(ino);
    const [base, ours, theirs] = [
      baseAclOf(original.metadata, name),
      aclOf(current.metadata, name),
      aclOf(found.state, name),
    ];
    const rows = store.oplog.ofNode(ino).flatMap((row) => {
      const { operation } = row;
      if (operation.kind !== 'setXattr' || operation.name !== name) return [];
      return { row, acl: operation.value && parseAcl(operation.value) };
    });
    // After a crash, the server may have a change of ours that is about to be sent again.
    const isOurs = ino === original.ino && (rows.length === 0 || rows.some(({ acl }) => areSame(name, acl, theirs)));
    // Without a base, what the server had before our change would pass for theirs.
    const lacksBase = ino === original.ino && !hasBaseAcl(original.metadata, name);
    if (isOurs || lacksBase || areSame(name, base, theirs)) continue;
    setBaseAcl(store, original.ino, name, theirs);
    const result = merged(name, base, current, found);
    if (areSame(name, result, ours)) continue;
    revision.begin();
    hasLost ||= !areSame(name, base, ours);
    const acl = result && name === ACCESS_ACL ? withMode(result, modeOf(current)) : result;
    const operation = aclOperation(ino, name, acl, modeOf(current));
    for (const { row } of rows) store.oplog.rewrite(row, operation);
    if (rows.length === 0) store.oplog.append(operation);
    storeAcl(store, ino, name, acl);
  }
  return hasLost;
}

/** For a new file that becomes the server's file of that name, with `mode`: brings our ACL along, if we have chosen it. */
export function adoptAcl(store: Store, ours: CachedNode, found: Found, mode: number, original?: CachedNode): void {
  const result = merged(ACCESS_ACL, original && baseAclOf(original.metadata, ACCESS_ACL), ours, found);
  if (!haveSameEntries(result, aclOf(found.state, ACCESS_ACL)))
    store.oplog.append(aclOperation(ours.ino, ACCESS_ACL, result && withMode(result, mode), mode));
}

/** Narrows ACLs, so that a version which is made anew gives nobody a right that they did not have. */
import { type Acl, encodeAcl, isExtended, minimalAcl, Right, withMode } from '../../../base/acl.js';

/** Whether two access ACLs differ in nothing but their modes. */
export const haveSameEntries = (one: Acl | undefined, other: Acl | undefined): boolean =>
  encodeAcl(withMode(one ?? minimalAcl(0), 0)).equals(encodeAcl(withMode(other ?? minimalAcl(0), 0)));

/** The rights that someone without an entry of their own has for certain, whatever groups they are in. */
function leastRights({ group, groups, mask = Right.ALL, other }: Acl): number {
  return [group, ...groups.values()].reduce((least, rights) => least & rights & mask, other);
}

/** Gives each user and group only what both ACLs give them. As with modes, whoever may read by `limit` may also run. */
export function limitAcl(acl: Acl, limit: Acl): Acl {
  const allowed = (rights: number): number => rights | (rights & Right.READ ? Right.EXECUTE : 0);
  const rightsIn = (some: Acl, kind: 'users' | 'groups', id: number): number =>
    (some[kind].get(id) ?? leastRights(some)) & (some[kind].has(id) ? (some.mask ?? Right.ALL) : Right.ALL);
  const common = (kind: 'users' | 'groups'): Acl['users'] =>
    new Map(
      [...acl[kind].keys(), ...limit[kind].keys()].map((id) => [
        id,
        rightsIn(acl, kind, id) & allowed(rightsIn(limit, kind, id)),
      ]),
    );
  return {
    owner: acl.owner,
    users: common('users'),
    group: acl.group & allowed(limit.group & (limit.mask ?? Right.ALL)),
    groups: common('groups'),
    mask: acl.mask ?? acl.group,
    other: acl.other & allowed(limit.other),
  };
}

/** The ACL for an object that cannot have its former group. That group keeps its rights by an entry of its own. */
export function withoutOwningGroup(acl: Acl, gid: number): Acl {
  const groups = new Map(acl.groups).set(gid, acl.group | (acl.groups.get(gid) ?? 0));
  return { ...acl, groups, group: leastRights(acl) };
}

/** The ACL under a narrower mode. Linux ignores an ACL with an empty mask, and would count those it denies as others. */
export function narrowedTo(acl: Acl, mode: number): Acl {
  const narrowed = withMode(acl, mode);
  if (!isExtended(narrowed) || narrowed.mask !== 0 || acl.mask === 0) return narrowed;
  const named = [...acl.users.values(), ...acl.groups.values()];
  return { ...narrowed, other: named.reduce((least, rights) => least & rights, narrowed.other) };
}

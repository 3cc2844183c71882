/**
 * POSIX ACLs, as Linux keeps them in two extended attributes: their encoding, whom they let in, and what a new object
 * inherits. The mode is the truth for the owner, the mask and others, so a chmod need not rewrite a stored ACL.
 */
import { type Attributes, isFolder, isSymlink, type Xattr } from './attributes.js';
import { Writer } from './bytes.js';
import { FsError } from './errors.js';
import type { Name } from './names.js';

export const ACCESS_ACL = 'system.posix_acl_access' as Name;
export const DEFAULT_ACL = 'system.posix_acl_default' as Name;
export const ACL_NAMES = [ACCESS_ACL, DEFAULT_ACL] as const;
export const isAclName = (name: string): boolean => name === ACCESS_ACL || name === DEFAULT_ACL;

export const Right = { READ: 4, WRITE: 2, EXECUTE: 1, ALL: 7 } as const;

const VERSION = 2;
const HEADER_BYTES = 4;
const ENTRY_BYTES = 8;
const NO_ID = 0xffffffff;
const Tag = { OWNER: 1, USER: 2, OWNING_GROUP: 4, GROUP: 8, MASK: 16, OTHER: 32 } as const;

/** Each number is a set of rights. An ACL without a mask is *minimal*: it has no named entries, and equals a mode. */
export interface Acl {
  owner: number;
  users: ReadonlyMap<number, number>;
  group: number;
  groups: ReadonlyMap<number, number>;
  mask: number | undefined;
  other: number;
}

/** The part of an object's metadata that decides who may use it. */
export interface Guarded {
  attributes: Pick<Attributes, 'mode' | 'uid' | 'gid'>;
  xattrs: Xattr[];
}

/** A user, with all of their groups. */
export interface Principal {
  uid: number;
  groups: readonly number[];
}

const invalid = (): FsError => new FsError('EINVAL', 'the ACL is not valid');

/** An ACL without entries, which stands for a removal, gives undefined. */
export function parseAcl(value: Buffer): Acl | undefined {
  if (value.length === 0) return undefined;
  if (value.length % ENTRY_BYTES !== HEADER_BYTES || value.readUInt32LE() !== VERSION) throw invalid();
  if (value.length === HEADER_BYTES) return undefined;
  const [users, groups, unnamed] = [new Map<number, number>(), new Map<number, number>(), new Map<number, number>()];
  for (let at = HEADER_BYTES; at < value.length; at += ENTRY_BYTES) {
    const [tag, rights, id] = [value.readUInt16LE(at), value.readUInt16LE(at + 2), value.readUInt32LE(at + 4)];
    if (rights > Right.ALL || unnamed.has(tag) || !Object.values<number>(Tag).includes(tag)) throw invalid();
    // Linux accepts an id twice. It goes by the first entry for a user, and by any entry for a group.
    if (tag === Tag.USER) users.set(id, users.get(id) ?? rights);
    else if (tag === Tag.GROUP) groups.set(id, (groups.get(id) ?? 0) | rights);
    else unnamed.set(tag, rights);
  }
  const [owner, group, mask, other] = [Tag.OWNER, Tag.OWNING_GROUP, Tag.MASK, Tag.OTHER].map((tag) => unnamed.get(tag));
  if (owner === undefined || group === undefined || other === undefined) throw invalid();
  if (mask === undefined && users.size + groups.size > 0) throw invalid();
  return { owner, users, group, groups, mask, other };
}

export function encodeAcl({ owner, users, group, groups, mask, other }: Acl): Buffer {
  const writer = new Writer(64).u32(VERSION);
  const add = (tag: number, rights: number, id = NO_ID): unknown => writer.u16(tag).u16(rights).u32(id);
  const addNamed = (tag: number, entries: Acl['users']): void => {
    for (const [id, rights] of [...entries].sort(([one], [another]) => one - another)) add(tag, rights, id);
  };
  add(Tag.OWNER, owner);
  addNamed(Tag.USER, users);
  add(Tag.OWNING_GROUP, group);
  addNamed(Tag.GROUP, groups);
  if (mask !== undefined) add(Tag.MASK, mask);
  add(Tag.OTHER, other);
  return Buffer.from(writer.finish());
}

export const isExtended = (acl: Acl | undefined): acl is Acl & { mask: number } => acl?.mask !== undefined;

/** The nine bits of the mode that stand for the ACL. */
export const modeBitsOf = ({ owner, group, mask, other }: Acl): number => (owner << 6) | ((mask ?? group) << 3) | other;

/** The ACL after a chmod. */
export function withMode(acl: Acl, mode: number): Acl {
  const [owner, middle, other] = [(mode >> 6) & 7, (mode >> 3) & 7, mode & 7];
  return isExtended(acl) ? { ...acl, owner, mask: middle, other } : { ...acl, owner, group: middle, other };
}

const EMPTY_ACL: Acl = { owner: 0, users: new Map(), group: 0, groups: new Map(), mask: undefined, other: 0 };

export const minimalAcl = (mode: number): Acl => withMode(EMPTY_ACL, mode);

export function storedAcl(xattrs: Xattr[], name: string): Acl | undefined {
  const value = xattrs.find((xattr) => xattr.name === name)?.value;
  return value && parseAcl(value);
}

/** Every object has an access ACL, if only a minimal one. */
export const accessAclOf = ({ attributes, xattrs }: Guarded): Acl =>
  withMode(storedAcl(xattrs, ACCESS_ACL) ?? EMPTY_ACL, attributes.mode);

export const defaultAclOf = ({ xattrs }: Pick<Guarded, 'xattrs'>): Acl | undefined => storedAcl(xattrs, DEFAULT_ACL);

export const hasAccessAcl = ({ xattrs }: Guarded): boolean => xattrs.some(({ name }) => name === ACCESS_ACL);

/** The object's ACLs as getxattr gives them. */
export const aclXattrsOf = (object: Guarded): Xattr[] =>
  object.xattrs
    .filter(({ name }) => isAclName(name))
    .map(({ name, value }) => ({ name, value: name === ACCESS_ACL ? encodeAcl(accessAclOf(object)) : value }));

/** The list with one attribute replaced, or removed. It stays sorted by name, as the controller's is. */
export function withXattr(xattrs: Xattr[], name: Name, value: Buffer | undefined): Xattr[] {
  const others = xattrs.filter((xattr) => xattr.name !== name);
  return value ? [...others, { name, value }].sort((one, other) => (one.name < other.name ? -1 : 1)) : others;
}

/** A minimal access ACL is not stored. */
export const withAcl = (xattrs: Xattr[], name: Name, acl: Acl | undefined): Xattr[] =>
  withXattr(xattrs, name, acl && (name === DEFAULT_ACL || isExtended(acl)) ? encodeAcl(acl) : undefined);

/** What Linux lets a user who is not root do with the object. */
export function rightsOf(object: Guarded, { uid, groups }: Principal): number {
  const { mode, uid: owner, gid } = object.attributes;
  if (uid === owner) return (mode >> 6) & 7;
  const mask = (mode >> 3) & 7;
  // Linux does not look at an ACL whose mask is empty.
  if (mask === 0 || !hasAccessAcl(object)) return groups.includes(gid) ? mask : mode & 7;
  const acl = accessAclOf(object);
  const named = acl.users.get(uid);
  if (named !== undefined) return named & mask;
  const matching = [[gid, acl.group] as const, ...acl.groups].filter(([id]) => groups.includes(id));
  return matching.length > 0 ? matching.reduce((all, [, rights]) => all | rights, 0) & mask : acl.other;
}

/** The mode and the ACLs that an object gets if it is created in the folder with `asked` as its mode. */
export function inheritedFrom(folder: Pick<Guarded, 'xattrs'>, asked: number): { mode: number; xattrs: Xattr[] } {
  const defaults = isSymlink(asked) ? undefined : defaultAclOf(folder);
  if (!defaults) return { mode: asked, xattrs: [] };
  const mode = asked & (modeBitsOf(defaults) | ~0o777);
  const xattrs = withAcl([], ACCESS_ACL, withMode(defaults, mode));
  return { mode, xattrs: isFolder(mode) ? withAcl(xattrs, DEFAULT_ACL, defaults) : xattrs };
}

/** A mode that lets in no more of the group and of others than the object's ACL does. */
export function narrowestMode(object: Guarded): number {
  const { mode } = object.attributes;
  if (!hasAccessAcl(object)) return mode;
  const { users, group, groups } = accessAclOf(object);
  const named = [...users.values(), ...groups.values()].reduce((least, rights) => least & rights, 0o7);
  return mode & (((group & named) << 3) | named | ~0o077);
}

/** The short form that setfacl takes. */
export function showAcl({ owner, users, group, groups, mask, other }: Acl): string {
  const entry = (kind: string, rights: number, id: number | '' = ''): string =>
    `${kind}:${id}:${[...'rwx'].map((letter, index) => (rights & (4 >> index) ? letter : '-')).join('')}`;
  const named = (kind: string, entries: Acl['users']): string[] =>
    [...entries].map(([id, rights]) => entry(kind, rights, id));
  const masks = mask === undefined ? [] : [entry('m', mask)];
  return [
    entry('u', owner),
    ...named('u', users),
    entry('g', group),
    ...named('g', groups),
    ...masks,
    entry('o', other),
  ].join(',');
}

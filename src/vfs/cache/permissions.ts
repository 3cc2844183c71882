import { LRUCache } from 'lru-cache';
import {
  type Acl,
  aclXattrsOf,
  DEFAULT_ACL,
  hasAccessAcl,
  inheritedFrom,
  parseAcl,
  Right,
  rightsOf,
} from '../../base/acl.js';
import {
  type AttributeChanges,
  type Attributes,
  isFile,
  isFolder,
  isSymlink,
  type NewObject,
  privilegeBits,
  S_ISGID,
  S_ISVTX,
  typeOf,
  type Xattr,
} from '../../base/attributes.js';
import { FsError } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import { checkChanges, type Identity, permittedObject } from '../../journal/identity.js';
import type { Metadata } from '../../journal/records.js';
import type { Caller } from '../filesystem.js';
import { IdMap, type MountingUser } from './id-map.js';

const MISSING_FEATURE_ERRORS = { moves: 'EXDEV', links: 'EPERM', specialFiles: 'EPERM', xattrs: 'EOPNOTSUPP' } as const;
/** A save renames its file right after the chown, so few of those need remembering. */
const REMEMBERED_CHOWNS = 256;

/** Owners and modes to show in place of the server's. The kernel decides by them who may do what. */
export interface Appearance {
  uid?: number;
  gid?: number;
  umask?: number;
  /** Shows the root as the mounting user's and closed to others, so that only they and root can enter. */
  hasPrivateRoot?: boolean;
}

/**
 * Decides how owners, modes and ACLs are shown. It also checks the server's permissions and features, so that a change
 * which the server would refuse later fails at once.
 */
export class Permissions {
  readonly ids: IdMap;

  readonly #user: MountingUser;
  readonly #identity: () => Identity;
  readonly #appearance: Appearance;
  /** The inodes that programs have lately given to the mounting user's own group. */
  readonly #givenOwnGroup = new LRUCache<number, true>({ max: REMEMBERED_CHOWNS });
  #kernelChecksAcls = false;

  constructor(user: MountingUser, identity: () => Identity, appearance: Appearance = {}) {
    this.ids = new IdMap(user, identity);
    this.#appearance = appearance;
    this.#user = user;
    this.#identity = identity;
  }

  get hasAcls(): boolean {
    return this.#identity().capabilities?.includes('acls') === true;
  }

  /** Returns whether the kernel can judge by the ACLs themselves, which takes ids that mean the same on both sides. */
  leaveAclsToKernel(): boolean {
    return (this.#kernelChecksAcls = this.hasAcls && this.#identity().trustIds && !this.#isDisguised);
  }

  toLocal(metadata: Metadata, isRoot = false): Attributes {
    const mapped = this.#withAclRights(metadata, this.#mapIds(metadata.attributes));
    const { uid = mapped.uid, gid = mapped.gid, umask, hasPrivateRoot } = this.#appearance;
    const mode = umask === undefined ? mapped.mode : typeOf(mapped.mode) | (0o777 & ~umask);
    if (isRoot && hasPrivateRoot) return { ...mapped, uid: this.#user.uid, gid, mode: mode & ~0o077 };
    return uid === mapped.uid && gid === mapped.gid && mode === mapped.mode ? mapped : { ...mapped, uid, gid, mode };
  }

  localAcls(metadata: Metadata): Xattr[] {
    return aclXattrsOf(metadata).map(({ name, value }) => ({ name, value: this.ids.shownAcl(value) }));
  }

  /** Translates the owner and group in `changes`. Throws if the server would refuse the changes. */
  toServer({ ino, metadata }: { ino: number; metadata: Metadata }, asked: AttributeChanges): AttributeChanges {
    const server = this.#identity();
    const current = metadata.attributes;
    // To give a file the owner that it is shown with, as "cp -p" does, must not change the one that it has.
    const changes = { ...asked };
    for (const kind of ['uid', 'gid'] as const)
      if (changes[kind] !== undefined && changes[kind] === this.#appearance[kind]) changes[kind] = undefined;
    if (server.trustIds) return changes;
    const shown = this.toLocal(metadata);
    const uid = changes.uid === undefined || changes.uid === shown.uid ? undefined : this.ids.serverOwner(changes.uid);
    const gid = changes.gid === undefined || changes.gid === shown.gid ? undefined : this.ids.serverGroup(changes.gid);
    const mapped = { ...changes, uid, gid };
    checkChanges(server, current, mapped);
    if (!this.mayActAsOwner(current) && (mapped.mode ?? uid ?? gid) !== undefined) throw new FsError('EPERM');
    if (asked.gid !== undefined) this.#noteChown(ino, asked.gid);
    return mapped.mode === undefined
      ? mapped
      : { ...mapped, mode: this.modeAfterChmod(mapped.mode, gid ?? current.gid) };
  }

  /** Linux drops the setgid bit when someone outside the object's group changes its mode. */
  modeAfterChmod(mode: number, gid: number): number {
    return this.mayGiveGroup(gid, true) ? mode : mode & ~S_ISGID;
  }

  /** Whether the serving user is in the group, or is root and either has `trustIds` or is asked `asRoot`. */
  mayGiveGroup(gid: number, asRoot = this.#identity().trustIds): boolean {
    const server = this.#identity();
    return server.groups.includes(gid) || (asRoot && server.uid === 0);
  }

  /**
   * The group that a file must get before it is renamed over another, if any. A program such as "sed -i" gives its new
   * file the group that the old one is shown with, which may stand for several of the server's.
   */
  groupForSave(ino: number, saved: Attributes, replaced: Attributes): number | undefined {
    if (!this.#givenOwnGroup.delete(ino) || saved.gid === replaced.gid || isSymlink(saved.mode)) return undefined;
    const shown = ({ gid }: Attributes): number => this.#appearance.gid ?? this.ids.shownGroup(gid);
    const isMeant = shown(saved) === shown(replaced) && saved.nlink === 1 && !isFolder(saved.mode);
    return isMeant && this.mayActAsOwner(saved) && this.mayGiveGroup(replaced.gid) ? replaced.gid : undefined;
  }

  /** Decodes an ACL that a program sets, with the server's ids. Throws if the server would refuse it. */
  aclToServer(current: Attributes, name: Name, value: Buffer | undefined): Acl | undefined {
    if (!this.hasAcls || isSymlink(current.mode)) throw new FsError('EOPNOTSUPP');
    const acl = value && parseAcl(value);
    if (acl && name === DEFAULT_ACL && !isFolder(current.mode)) throw new FsError('EACCES');
    if (!this.mayActAsOwner(current)) throw new FsError('EPERM');
    return acl && this.ids.serverAcl(acl);
  }

  /** Throws if the server lacks the feature, with the errno that makes mv and cp fall back to another method. */
  checkCanDo(feature: keyof typeof MISSING_FEATURE_ERRORS): void {
    if (this.#identity().lacks.includes(feature)) throw new FsError(MISSING_FEATURE_ERRORS[feature]);
  }

  /** Throws EINVAL, as a local filesystem does, unless the server can exchange names on that volume atomically. */
  checkCanExchange(volume: number): void {
    const { capabilities, lacks } = this.#identity();
    // The controller vouches only for the filesystem of its root.
    if (!capabilities?.includes('exchanges') || lacks.includes('exchanges') || volume !== 0)
      throw new FsError('EINVAL');
  }

  get isServerRoot(): boolean {
    return this.#identity().uid === 0;
  }

  mayActAsOwner({ uid }: Attributes): boolean {
    const server = this.#identity();
    return server.uid === 0 || server.uid === uid;
  }

  /**
   * Whether the mode and the ACL keep the serving user from reading, or from searching a folder. That is only `likely` where the server may know more,
   * as when it has not told of its ACLs, and for an owner, whom the controller lets read all the same.
   */
  readDenial(metadata: Metadata, right: number = Right.READ): 'certain' | 'likely' | undefined {
    const server = this.#identity();
    if (server.uid === 0 || rightsOf(metadata, server) & right) return undefined;
    return this.hasAcls && !server.readsAll && metadata.attributes.uid !== server.uid ? 'certain' : 'likely';
  }

  /** Returns the object to ask the server for, and the owner, group and ACLs that the object will get there. */
  newObject(
    what: NewObject,
    folder: Metadata,
    caller: Caller,
  ): { asked: NewObject; uid: number; gid: number; xattrs: Xattr[] } {
    const server = this.#identity();
    const inherits = (folder.attributes.mode & S_ISGID) !== 0;
    const { uid, gid: ownGid } = server.trustIds ? caller : server;
    const gid = inherits ? folder.attributes.gid : ownGid;
    const { mode, xattrs } = inheritedFrom(folder, what.mode | (inherits && isFolder(what.mode) ? S_ISGID : 0));
    return { asked: permittedObject(server, { ...what, mode, uid, gid }), uid, gid, xattrs };
  }

  /**
   * The kernel lets root write anything, but a server that is not root has only the rights of its user. A file's owner
   * passes, since the mode may have changed after the file was opened.
   */
  checkMayWrite(metadata: Metadata): void {
    const server = this.#identity();
    const { mode, uid } = metadata.attributes;
    if (server.uid === 0 || (uid === server.uid && !isFolder(mode))) return;
    if ((rightsOf(metadata, server) & Right.WRITE) === 0) throw new FsError('EACCES');
  }

  checkMayLink(metadata: Metadata): void {
    const server = this.#identity();
    const { attributes } = metadata;
    if (!server.protectsLinks || server.readsAll || !this.hasAcls || this.mayActAsOwner(attributes)) return;
    const lacking = (Right.READ | Right.WRITE) & ~rightsOf(metadata, server);
    if (lacking || !isFile(attributes.mode) || privilegeBits(attributes.mode)) throw new FsError('EPERM');
  }

  /** Only its owner may change the extended attributes of a sticky folder. */
  checkMaySetXattr(metadata: Metadata): void {
    const { attributes } = metadata;
    if (isFolder(attributes.mode) && attributes.mode & S_ISVTX && !this.mayActAsOwner(attributes))
      throw new FsError('EPERM');
    this.checkMayWrite(metadata);
  }

  /** In a sticky folder, a name may be taken only by the owner of the folder or of the object. */
  checkMayUnname(folder: Attributes, object: Attributes): void {
    if (folder.mode & S_ISVTX && !this.mayActAsOwner(folder) && !this.mayActAsOwner(object)) throw new FsError('EPERM');
  }

  get #isDisguised(): boolean {
    const { uid, gid, umask } = this.#appearance;
    return (uid ?? gid ?? umask) !== undefined;
  }

  #noteChown(ino: number, gid: number): void {
    if (gid === (this.#appearance.gid ?? this.#user.gid)) this.#givenOwnGroup.set(ino, true);
    else this.#givenOwnGroup.delete(ino);
  }

  #mapIds(attributes: Attributes): Attributes {
    const [uid, gid] = [this.ids.shownOwner(attributes.uid), this.ids.shownGroup(attributes.gid)];
    return uid === attributes.uid && gid === attributes.gid ? attributes : { ...attributes, uid, gid };
  }

  /**
   * A kernel that checks ACLs asks for that of every file of another owner, so it is left to go by the mode. Where the ACL
   * gives the user other rights than the mode would, they are shown as those of a group that the user is in. They lie
   * within the mask, so a program that copies the mode gives nothing away.
   */
  #withAclRights(metadata: Metadata, shown: Attributes): Attributes {
    const { uid, gid } = this.#user;
    if (!hasAccessAcl(metadata) || uid === 0 || uid === shown.uid || this.#kernelChecksAcls) return shown;
    const [server, groups] = [this.#identity(), this.ids.ownGroups];
    const served =
      server.uid === 0 ? { uid: 0, groups: [...server.groups, ...groups.filter((id) => id !== gid)] } : server;
    const rights = rightsOf(metadata, server.trustIds ? { uid, groups } : served);
    const isMember = groups.includes(shown.gid);
    if (rights === ((shown.mode >> (isMember ? 3 : 0)) & Right.ALL)) return shown;
    return { ...shown, gid: isMember ? shown.gid : gid, mode: (shown.mode & ~0o070) | (rights << 3) };
  }
}

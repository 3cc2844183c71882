import {
  type AttributeChanges,
  type Attributes,
  isFolder,
  type NewObject,
  S_ISGID,
  typeOf,
} from '../../base/attributes.js';
import { FsError } from '../../base/errors.js';
import { checkChanges, type Identity, permittedObject } from '../../journal/identity.js';
import type { Caller } from '../filesystem.js';

const NOBODY = 65534;
const MISSING_FEATURE_ERRORS = { moves: 'EXDEV', links: 'EPERM', specialFiles: 'EPERM', xattrs: 'EOPNOTSUPP' } as const;

/** Owners and modes to show in place of the server's. The kernel decides by them who may do what. */
export interface Appearance {
  uid?: number;
  gid?: number;
  umask?: number;
  /** Shows the root as the mounting user's and closed to others, so that only they and root can enter. */
  hasPrivateRoot?: boolean;
}

/**
 * Translates user and group ids between the server and this machine. It also checks the server's permissions and
 * features, so that a change which the server would refuse later fails at once.
 */
export class Permissions {
  readonly #user: Caller;
  readonly #identity: () => Identity;
  readonly #appearance: Appearance;

  constructor(user: Caller, identity: () => Identity, appearance: Appearance = {}) {
    this.#appearance = appearance;
    this.#user = user;
    this.#identity = identity;
  }

  toLocal(attributes: Attributes, isRoot = false): Attributes {
    const mapped = this.#mapIds(attributes);
    const { uid = mapped.uid, gid = mapped.gid, umask, hasPrivateRoot } = this.#appearance;
    const mode = umask === undefined ? mapped.mode : typeOf(mapped.mode) | (0o777 & ~umask);
    if (isRoot && hasPrivateRoot) return { ...mapped, uid: this.#user.uid, gid, mode: mode & ~0o077 };
    return uid === mapped.uid && gid === mapped.gid && mode === mapped.mode ? mapped : { ...mapped, uid, gid, mode };
  }

  /** Translates the owner and group in `changes`. Throws if the server would refuse the changes. */
  toServer(current: Attributes, asked: AttributeChanges): AttributeChanges {
    const server = this.#identity();
    // To give a file the owner that it is shown with, as "cp -p" does, must not change the one that it has.
    const changes = { ...asked };
    for (const kind of ['uid', 'gid'] as const)
      if (changes[kind] !== undefined && changes[kind] === this.#appearance[kind]) changes[kind] = undefined;
    if (server.trustIds) return changes;
    const shown = this.toLocal(current);
    const map = (id: number | undefined, kind: 'uid' | 'gid'): number | undefined => {
      if (id === undefined || id === shown[kind]) return undefined;
      if (id !== this.#user[kind]) throw new FsError('EPERM');
      return server[kind];
    };
    const mapped = { ...changes, uid: map(changes.uid, 'uid'), gid: map(changes.gid, 'gid') };
    checkChanges(server, current, mapped);
    if (!this.mayActAsOwner(current) && (mapped.mode ?? mapped.uid ?? mapped.gid) !== undefined)
      throw new FsError('EPERM');
    return mapped;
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

  /** Whether the mode alone would keep the serving user from reading. */
  modeForbidsReading({ mode, uid, gid }: Attributes): boolean {
    const server = this.#identity();
    return server.uid !== 0 && (mode & (uid === server.uid ? 0o400 : server.groups.includes(gid) ? 0o40 : 0o4)) === 0;
  }

  /** Returns the object to ask the server for, and the owner and group that the object will get there. */
  newObject(what: NewObject, folder: Attributes, caller: Caller): { asked: NewObject; uid: number; gid: number } {
    const server = this.#identity();
    const inherits = (folder.mode & S_ISGID) !== 0;
    const { uid, gid: ownGid } = server.trustIds ? caller : server;
    const gid = inherits ? folder.gid : ownGid;
    const mode = what.mode | (inherits && isFolder(what.mode) ? S_ISGID : 0);
    return { asked: permittedObject(server, { ...what, mode, uid, gid }), uid, gid };
  }

  /** The kernel lets root write anything, but a server that is not root has only the rights of its user. */
  checkMayWrite({ mode, uid, gid }: Attributes): void {
    const server = this.#identity();
    if (server.uid === 0 || (uid === server.uid && !isFolder(mode))) return;
    const shift = uid === server.uid ? 6 : server.groups.includes(gid) ? 3 : 0;
    if (((mode >> shift) & 0o2) === 0) throw new FsError('EACCES');
  }

  /**
   * Shows the serving user's files as the mounting user's. Another user of the server who happens to have the mounting
   * user's number is shown as nobody. Groups are mapped likewise.
   */
  #mapIds(attributes: Attributes): Attributes {
    const server = this.#identity();
    if (server.trustIds) return attributes;
    const map = (id: number, isServers: boolean, own: number): number => (isServers ? own : id === own ? NOBODY : id);
    const uid = map(attributes.uid, attributes.uid === server.uid, this.#user.uid);
    const gid = map(attributes.gid, server.groups.includes(attributes.gid), this.#user.gid);
    return uid === attributes.uid && gid === attributes.gid ? attributes : { ...attributes, uid, gid };
  }
}

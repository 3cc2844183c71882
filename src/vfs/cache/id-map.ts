/**
 * Translates user and group ids between the server and this machine, so that the kernel, which goes by the mounting
 * user's own ids, gives that user the rights of the serving user.
 */
import { type Acl, encodeAcl, parseAcl } from '../../base/acl.js';
import { FsError } from '../../base/errors.js';
import type { Identity } from '../../journal/identity.js';
import type { Caller } from '../filesystem.js';

const NOBODY = 65534;
/** In an ACL, stands for the server's user or group that has the number of the mounting user's own. */
const DISPLACED = 0xfffffffe;

/** The user who mounted the filesystem. */
export interface MountingUser extends Caller {
  /** The supplementary groups. */
  groups?: readonly number[];
}

type Entries = Acl['users'];

function renumbered(entries: Entries, map: (id: number) => number): Entries {
  const mapped = new Map([...entries].map(([id, rights]) => [map(id), rights]));
  if (mapped.size < entries.size) throw new FsError('EINVAL', 'the ACL names one user or group of the server twice');
  return mapped;
}

export class IdMap {
  /** All groups of the mounting user. */
  readonly ownGroups: readonly number[];

  readonly #user: MountingUser;
  readonly #identity: () => Identity;

  constructor(user: MountingUser, identity: () => Identity) {
    this.#user = user;
    this.#identity = identity;
    // The kernel lets root in whatever its groups.
    this.ownGroups = [user.gid, ...(user.uid === 0 ? [] : (user.groups ?? []))];
  }

  /** Another user of the server who happens to have the mounting user's number is shown as nobody. */
  shownOwner(uid: number): number {
    const server = this.#identity();
    if (server.trustIds) return uid;
    return uid === server.uid ? this.#user.uid : uid === this.#user.uid ? NOBODY : uid;
  }

  /**
   * A supplementary group of the serving user keeps its number if the mounting user is root or has that group too.
   * Otherwise it is *folded*: shown as the mounting user's own group, which is the only way to get its rights.
   */
  shownGroup(gid: number): number {
    const server = this.#identity();
    if (server.trustIds) return gid;
    const isOwn = this.ownGroups.includes(gid);
    // A controller that runs as root has the rights of every group.
    if (!server.groups.includes(gid)) return gid === this.#user.gid || (isOwn && server.uid !== 0) ? NOBODY : gid;
    return gid !== server.gid && (isOwn || this.#user.uid === 0) ? gid : this.#user.gid;
  }

  /** For a chown without `trustIds`. Throws if the serving user could not give a file that owner. */
  serverOwner(uid: number): number {
    if (uid !== this.#user.uid) throw new FsError('EPERM');
    return this.#identity().uid;
  }

  serverGroup(gid: number): number {
    const server = this.#identity();
    if (gid === this.#user.gid) return server.gid;
    if (!server.groups.includes(gid)) throw new FsError('EPERM');
    return gid;
  }

  /** Programs copy ACLs, so no two ids may be shown as one. Only the two users and their own groups change numbers. */
  shownAcl(value: Buffer): Buffer {
    const acl = parseAcl(value);
    const shown = (id: number, servers: number, own: number): number =>
      id === servers ? own : id === own ? DISPLACED : id;
    return acl ? encodeAcl(this.#translated(acl, shown)) : value;
  }

  serverAcl(acl: Acl): Acl {
    return this.#translated(acl, (id, servers, own) =>
      id === own ? servers : id === DISPLACED && own !== servers ? own : id,
    );
  }

  #translated(acl: Acl, map: (id: number, servers: number, own: number) => number): Acl {
    const server = this.#identity();
    if (server.trustIds) return acl;
    const users = renumbered(acl.users, (id) => map(id, server.uid, this.#user.uid));
    return { ...acl, users, groups: renumbered(acl.groups, (id) => map(id, server.gid, this.#user.gid)) };
  }
}

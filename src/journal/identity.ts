import {
  type AttributeChanges,
  type Attributes,
  isDevice,
  type NewObject,
  privilegeBits,
  typeOf,
} from '../base/attributes.js';
import { FsError } from '../base/errors.js';
import { PROTOCOL_VERSION } from './control-tree.js';

/** What the identity file holds, as JSON. */
export interface Identity {
  jcfs: number;
  export: string;
  readOnly: boolean;
  trustIds: boolean;
  /** The serving user. `groups` includes `gid`. */
  uid: number;
  gid: number;
  groups: number[];
}

export function notAController(): FsError {
  return new FsError('EPROTONOSUPPORT', 'it is not a jcfs controller: start one with "jcfs serve"');
}

export function parseIdentity(text: string): Identity {
  let found: Partial<Identity> | null;
  try {
    found = JSON.parse(text) as Partial<Identity> | null;
  } catch {
    throw notAController();
  }
  if (typeof found?.jcfs !== 'number') throw notAController();
  if (found.jcfs !== PROTOCOL_VERSION) {
    throw new FsError(
      'EPROTONOSUPPORT',
      `it speaks protocol ${found.jcfs} and this jcfs speaks ${PROTOCOL_VERSION}: upgrade the older side`,
    );
  }
  const { uid, gid, groups } = found;
  const isId = (id: unknown): id is number => typeof id === 'number' && id >>> 0 === id;
  if (typeof found.export !== 'string' || !isId(uid) || !isId(gid) || !Array.isArray(groups) || !groups.every(isId)) {
    throw notAController();
  }
  return {
    jcfs: found.jcfs,
    export: found.export,
    readOnly: !!found.readOnly,
    trustIds: !!found.trustIds,
    uid,
    gid,
    groups,
  };
}

/** Both sides apply these rules: the cache to fail the call itself, the controller to enforce them. */
export function checkChanges(server: Identity, current: Attributes, { mode, uid, gid }: AttributeChanges): void {
  if (server.trustIds) return;
  const foreignOwner = uid !== undefined && uid !== current.uid && uid !== server.uid;
  const foreignGroup = gid !== undefined && gid !== current.gid && !server.groups.includes(gid);
  const gained = mode === undefined ? 0 : privilegeBits(typeOf(current.mode) | mode) & ~privilegeBits(current.mode);
  if (foreignOwner || foreignGroup || gained) throw new FsError('EPERM');
}

export function permittedObject(server: Identity, what: NewObject): NewObject {
  if (server.trustIds) return what;
  if (isDevice(what.mode)) throw new FsError('EPERM');
  return { mode: what.mode & ~privilegeBits(what.mode), target: what.target };
}

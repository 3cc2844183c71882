/** The identity file, by which a controller describes itself, and the ownership rules that follow from it. */
import {
  type AttributeChanges,
  type Attributes,
  isDevice,
  isWhiteout,
  type NewObject,
  privilegeBits,
  typeOf,
} from '../base/attributes.js';
import { FsError } from '../base/errors.js';
import { PROTOCOL_VERSION } from './control-tree.js';

/** What the identity file holds, as JSON. */
export interface Identity {
  /** The protocol version. */
  jcfs: number;
  /** The export's UUID. A cache that follows no journal stores another name here: see store/export-name.ts. */
  export: string;
  /** The backing id of the export's root. Machines that were cloned can give one UUID to different folders. */
  root?: string;
  /** How often "jcfs accept" has been run on the server, if at all. Each time, all files may have been replaced. */
  acceptances?: number;
  readOnly: boolean;
  /** The controller runs with --trust-ids, so any owner, privilege bit or device node may be asked for. */
  trustIds: boolean;
  /** The serving user. `groups` includes `gid`. */
  uid: number;
  gid: number;
  groups: number[];
  /** The serving user is not root, and has a capability that lets it read any file. */
  readsAll?: boolean;
  /** The serving user may link someone else's file only if it may read and write that. */
  protectsLinks?: boolean;
  /** What the tree behind the export cannot do: any of moves, links, specialFiles, xattrs and exchanges. */
  lacks: readonly string[];
  /** What the controller supports beyond the first release of the protocol. */
  capabilities?: readonly string[];
  /** Present while the export is unavailable: the reason. */
  unavailable?: string;
}

/** What this controller lists in `capabilities`. docs/protocol.md says what each stands for. */
export const CAPABILITIES = [
  'preamble',
  'deltas',
  'holes',
  'copies',
  'conditions',
  'search',
  'chains',
  'stats',
  'subtrees',
  'subfolders',
  'retention',
  'exchanges',
  'whiteouts',
  'clock',
  'acls',
] as const;
/** Only the members of a server group list `group`. */
export type Capability = (typeof CAPABILITIES)[number] | 'group';

/** The controller answers, but its export is away. A cache treats that as being offline. */
export class ExportUnavailable extends FsError {
  constructor(why: string) {
    super('ENODEV', `the export is unavailable: ${why}`);
  }
}

/** Whether the identity is that of a member of a group that has no controller at present. */
export const isStandby = (identity: Identity): boolean => identity.export === '';

/** The server is a standby. Another member of its group may serve the export. */
export class NotTheLeader extends ExportUnavailable {}

export class NotAController extends FsError {
  constructor() {
    super('EPROTONOSUPPORT', 'it is not a jcfs controller, so it has no journal: use --coherence close-to-open');
  }
}

export function parseIdentity(text: string): Identity {
  let found: Partial<Identity> | null;
  try {
    found = JSON.parse(text) as Partial<Identity> | null;
  } catch {
    throw new NotAController();
  }
  if (typeof found?.jcfs !== 'number') throw new NotAController();
  if (found.jcfs !== PROTOCOL_VERSION) {
    throw new FsError(
      'EPROTONOSUPPORT',
      `it speaks protocol ${found.jcfs} and this jcfs speaks ${PROTOCOL_VERSION}: upgrade the older side`,
    );
  }
  const { uid, gid, groups } = found;
  const isId = (id: unknown): id is number => typeof id === 'number' && id >>> 0 === id;
  if (typeof found.export !== 'string' || !isId(uid) || !isId(gid) || !Array.isArray(groups) || !groups.every(isId)) {
    throw new NotAController();
  }
  return {
    jcfs: found.jcfs,
    export: found.export,
    root: typeof found.root === 'string' ? found.root : undefined,
    acceptances: isId(found.acceptances) ? found.acceptances : undefined,
    readOnly: !!found.readOnly,
    trustIds: !!found.trustIds,
    uid,
    gid,
    groups,
    readsAll: found.readsAll === true || undefined,
    protectsLinks: found.protectsLinks === true || undefined,
    lacks: Array.isArray(found.lacks) ? found.lacks.map(String) : [],
    capabilities: Array.isArray(found.capabilities) ? found.capabilities.map(String) : undefined,
    unavailable: typeof found.unavailable === 'string' ? found.unavailable : undefined,
  };
}

/**
 * Throws EPERM if the controller would not allow the changes. Both sides check: the cache so that the program's call
 * fails at once, and the controller to enforce the rule.
 */
export function checkChanges(server: Identity, current: Attributes, { mode, uid, gid }: AttributeChanges): void {
  if (server.trustIds) return;
  const foreignOwner = uid !== undefined && uid !== current.uid && uid !== server.uid;
  const foreignGroup = gid !== undefined && gid !== current.gid && !server.groups.includes(gid);
  const gained = mode === undefined ? 0 : privilegeBits(typeOf(current.mode) | mode) & ~privilegeBits(current.mode);
  if (foreignOwner || foreignGroup || gained) throw new FsError('EPERM');
}

/** The object as the controller would create it. Without `trustIds`: no owner, no privilege bits, and no devices but whiteouts. */
export function permittedObject(server: Identity, what: NewObject): NewObject {
  if (server.trustIds) return what;
  if (isDevice(what.mode) && !(isWhiteout(what) && server.capabilities?.includes('whiteouts')))
    throw new FsError('EPERM');
  return { mode: what.mode & ~privilegeBits(what.mode), target: what.target };
}

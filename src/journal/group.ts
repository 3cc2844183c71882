/** What the members of a server group tell mounts. docs/groups.md describes groups. */
import { malformed } from '../base/bytes.js';
import { flag, i64, string, struct, u32, u53 } from '../base/layout.js';
import type { Signal } from '../base/waiting.js';

export type MemberState = 'leader' | 'in-sync' | 'catching-up' | 'down';

export interface MemberDescription {
  name: string;
  address: string;
  state: MemberState;
}

/** A group that is attached below another, directly or by way of others. */
export interface Attachment {
  name: string;
  /** The UUID of its export, which tells it from an earlier group of that name. */
  export: string;
  /** Changes each time that the group, or one on the way to it, is attached. */
  id: string;
  /** From the root of the export that is described, or from the folder of the client's key. */
  path: string;
  /** Those of its members. */
  addresses: string[];
}

/** A group as one of its members knows it. */
export interface GroupDescription {
  name: string;
  /** Goes up with each new leader. */
  epoch: number;
  /** The member that gives this description. */
  member: string;
  leader: string | null;
  members: MemberDescription[];
  /** Absent until the member has heard from etcd. */
  attachments?: Attachment[] | undefined;
}

export interface GroupSource {
  describe(): GroupDescription;
  /** Fires whenever the description may have changed. */
  readonly changed: Signal;
}

/** Bytes of one version of a file, which any member that has that version may send. */
export interface PieceRequest {
  id: number;
  /** The file's version and ctime, as its record gives them. Two histories of a group can share a version, but not both. */
  version: number;
  ctime: bigint;
  offset: number;
  length: number;
}

/** What a cache writes to a member's `pieces` file. The next read gets the bytes as a packed `blob`, or ESTALE if the member lacks them. */
export const pieceRequestLayout = struct({
  aname: string,
  id: u53,
  version: u53,
  ctime: i64,
  offset: u53,
  length: u32,
  mayDeflate: flag,
});

/** Checks the fields that a mount relies on, and keeps all others. */
export function parseGroupDescription(text: string): GroupDescription {
  let found: Partial<GroupDescription> | null;
  try {
    found = JSON.parse(text) as Partial<GroupDescription> | null;
  } catch {
    throw malformed('the group file holds no JSON');
  }
  const isMember = (member: Partial<MemberDescription> | null): boolean =>
    [member?.name, member?.address, member?.state].every((field) => typeof field === 'string');
  const isValid =
    typeof found?.name === 'string' &&
    Number.isSafeInteger(found.epoch) &&
    typeof found.member === 'string' &&
    (found.leader === null || typeof found.leader === 'string') &&
    Array.isArray(found.members) &&
    found.members.every(isMember);
  if (!isValid) throw malformed('the group file describes no group');
  return found as GroupDescription;
}

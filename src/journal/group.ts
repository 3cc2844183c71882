/** What the members of a server group tell mounts. docs/groups.md describes groups. */
import type { Signal } from '../base/waiting.js';

export type MemberState = 'leader' | 'in-sync' | 'catching-up' | 'down';

export interface MemberDescription {
  name: string;
  address: string;
  state: MemberState;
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

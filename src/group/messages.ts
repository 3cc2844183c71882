/** The calls between the members of a group, and from commands to its leader. */
import { KiB } from '../base/bytes.js';
import { blob, flag, type Layout, list, optional, struct, u16, u32, u53, union, type ValueOf } from '../base/layout.js';
import { hashLayout } from '../journal/deltas.js';
import type { MemberState } from '../journal/group.js';
import type { History } from './state/history.js';

/** Members run the same statements, so they must have the same format of the state, and the same messages. */
export const MEMBER_PROTOCOL = 1;
/** Files are compared and fetched in pieces of this size. */
export const PIECE_BYTES = 256 * KiB;

const json = <T>(): Layout<T> => ({
  read: (r) => JSON.parse(blob.read(r).toString()) as T,
  write: (w, value) => blob.write(w, Buffer.from(JSON.stringify(value ?? null))),
});
const nothing: Layout<void> = { read: () => undefined, write: () => undefined };
const call = <Request, Reply>(
  request: Layout<Request>,
  reply: Layout<Reply>,
): { request: Layout<Request>; reply: Layout<Reply> } => ({ request, reply });

const progressLayout = struct({
  /** The last entry in the follower's log, which outlives its process. */
  received: u53,
  /** The last entry on its disk. Unless it is surveying its folder, that has the entry too. */
  durable: u53,
  /** It is owed no bytes of the entries up to here. */
  whole: u53,
  /** Goes up whenever it gets any work done. */
  steps: u53,
  wantedFiles: u53,
  /** How much more its disk can take, after the entries up to `durable`. */
  spareBytes: u53,
  spareFiles: u53,
  isReady: flag,
  canLead: flag,
});
export type Progress = ValueOf<typeof progressLayout>;

/** `hash` is that of the bytes that the follower has at the offset. */
const pieceRequestLayout = struct({ id: u53, offset: u53, hash: optional(hashLayout) });
export type WantedPiece = ValueOf<typeof pieceRequestLayout>;

/** `size` is that of the file, and `end` is where a hole ends. */
const pieceLayout = union({
  gone: {},
  unreadable: {},
  same: { size: u53 },
  zeros: { size: u53, end: u53 },
  bytes: { size: u53, data: blob },
});
export type Piece = ValueOf<typeof pieceLayout>;

export interface Greeting extends History {
  /** The oldest entry of the leader's log. */
  first: number;
  /** How many bytes of the log the follower lacks. 0 if it is in sync, since room for those has been counted. */
  backlogBytes: number;
}

export interface FollowRequest {
  /** The last entry that the two have in common. Absent if the follower needs a snapshot. */
  after?: number | undefined;
  /** The follower could lead, and has acknowledged entries that the leader lacks. If the leader stays, the follower asks again. */
  isAhead: boolean;
}

/** A file's version and the hash of its bytes. `hash` is empty if they cannot be read. */
export type Digest = { version: number; hash: string } | null;

export interface FollowerStatus {
  name: string;
  state: MemberState;
  /** How much of the log the member has yet to make durable. Null if it has not reported to this leader. */
  lagEntries: number | null;
  lagBytes: number | null;
  /** How many files it has yet to compare or fetch. */
  wantedFiles: number | null;
}

export interface LeaderStatus {
  /** Why the leader serves no clients, if it does not. */
  unavailable: string | undefined;
  followers: FollowerStatus[];
}

export interface Damage {
  path: string;
  members: string[];
  /** False if no majority tells which copy is right. */
  isRepaired: boolean;
}

export interface Verdict {
  members: string[];
  files: number;
  /** Files that changed while they were compared, or that the leader may not read. */
  skipped: number;
  damage: Damage[];
}

/** By id: the text of a key's file, or null for a revoked key. */
export type KeyChanges = Record<string, string | null>;

export const CALLS = {
  // From a follower to its leader.
  hello: call(json<{ name: string; id: string; protocol: number; format: number; head: number }>(), json<Greeting>()),
  follow: call(json<FollowRequest>(), nothing),
  progress: call(progressLayout, nothing),
  /** The pieces are those of the first requests. They hold no change that is later than the entry `index`. */
  pull: call(list(u16, pieceRequestLayout), struct({ index: u53, pieces: list(u16, pieceLayout) })),
  changeKeys: call(json<KeyChanges>(), nothing),

  // From a leader to a follower.
  /**
   * The next bytes of the log. Every in-sync member has the entries through `committed`. The follower may apply
   * those through `applicable`, and a client waits for those through `urgent` to be durable. With `isCounted`, the leader
   * sends only what the follower has room for.
   */
  entries: call(struct({ committed: u53, applicable: u53, urgent: u53, isCounted: flag, data: blob }), nothing),
  /** The next bytes of a copy of the leader's state. None mean that it is complete. */
  snapshot: call(blob, nothing),
  /** A member stops answering before it stands for election. */
  confirm: call(nothing, nothing),
  checkpoint: call(nothing, nothing),
  /** Resolves to the paths that were put right. */
  survey: call(nothing, json<string[]>()),
  digests: call(list(u16, u53), json<Digest[]>()),
  repair: call(u53, nothing),
  read: call(struct({ id: u53, offset: u53, length: u32 }), blob),

  // From a command, or a member that is about to join, to the leader.
  status: call(nothing, json<LeaderStatus>()),
  /** Resolves to the name of the new leader. */
  handover: call(json<string | null>(), json<string>()),
  verify: call(nothing, json<Verdict>()),
  /** Resolves to how many of the names the export's root has, and how many it has in all. */
  countNames: call(json<string[]>(), struct({ shared: u32, total: u32 })),
};

export type CallName = keyof typeof CALLS;
export type RequestOf<Name extends CallName> = ValueOf<(typeof CALLS)[Name]['request']>;
export type ReplyOf<Name extends CallName> = ValueOf<(typeof CALLS)[Name]['reply']>;
export type Handlers = { [Name in CallName]?: (request: RequestOf<Name>) => ReplyOf<Name> | Promise<ReplyOf<Name>> };

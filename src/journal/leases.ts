/** The messages of a strict cache's lease file. A request is written, and the next read on that fid gets the reply. */
import { flag, list, oneOf, optional, struct, trailing, u32, u53, u64, union, type ValueOf } from '../base/layout.js';

export const LEASE_MS = 5000;
/** The token of a cache that has had no lease. */
export const NO_TOKEN = 0;
/** As many as fit in one message, with room to spare. */
export const MAX_CLAIMS = 20_000;

const lockLayout = struct({
  type: oneOf(['read', 'write', 'unlock']),
  start: u53,
  end: u53,
  /** The kernel's lock owner, which tells apart the holders of locks within one mount. */
  owner: u64,
  /** flock(2) locks and fcntl(2) locks never conflict with each other. */
  isFlock: flag,
  pid: u32,
});
export type Lock = ValueOf<typeof lockLayout>;

const claimLayout = struct({ id: u53, lock: lockLayout });
export type Claim = ValueOf<typeof claimLayout>;

export const leaseRequestLayout = union({
  /** `stored` is the cache's offset in the journal, so a renewal also acknowledges the records up to there. */
  renew: { stored: u53 },
  release: {},
  /** Answered once no other cache holds the write lease. */
  acquireWriteLease: { stored: u53 },
  /** Answered once every other cache with a lease has stored the records of the changes, or has lost its lease. */
  releaseWriteLease: {},
  lock: { id: u53, lock: lockLayout, how: oneOf(['test', 'set', 'wait']) },
  /**
   * The first request of a session with a group's leader. It asks for what the cache held under the lease with that
   * token: its locks, and the write lease if `wasWriting`.
   */
  reclaim: { token: u53, wasWriting: flag, claims: list(u32, claimLayout) },
  /**
   * For a group's leader. Answered once no other cache with a lease answers reads with less than the journal up to `wanted`.
   * `stored` says the same of this cache, and is no acknowledgement to a writer.
   */
  confirm: { stored: u53, wanted: u53 },
});
export type LeaseRequest = ValueOf<typeof leaseRequestLayout>;

export const leaseReplyLayout = struct({
  /** The lease or write lease is valid only once the cache has stored the journal up to this offset. */
  offset: u53,
  /** The conflicting lock, if there is one. */
  blocker: optional(lockLayout),
  /** Answers a reclaim. Unless `isGranted`, all is lost. `refused` has the indexes of the claims that are lost anyway. */
  reclaimed: trailing(struct({ token: u53, isGranted: flag, refused: list(u32, u32) })),
});
export type LeaseReply = ValueOf<typeof leaseReplyLayout>;

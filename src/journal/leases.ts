/** The messages of a strict cache's lease file. A request is written, and the next read on that fid gets the reply. */
import { flag, oneOf, optional, struct, u32, u53, u64, union, type ValueOf } from '../base/layout.js';

export const LEASE_MS = 5000;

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

export const leaseRequestLayout = union({
  /** `stored` is the cache's offset in the journal, so a renewal also acknowledges the records up to there. */
  renew: { stored: u53 },
  release: {},
  /** Answered once no other cache holds the write lease. */
  acquireWriteLease: { stored: u53 },
  /** Answered once every other cache with a lease has stored the records of the changes, or has lost its lease. */
  releaseWriteLease: {},
  lock: { id: u53, lock: lockLayout, how: oneOf(['test', 'set', 'wait']) },
});
export type LeaseRequest = ValueOf<typeof leaseRequestLayout>;

export const leaseReplyLayout = struct({
  /** The lease or write lease is valid only once the cache has stored the journal up to this offset. */
  offset: u53,
  /** The conflicting lock, if there is one. */
  blocker: optional(lockLayout),
});
export type LeaseReply = ValueOf<typeof leaseReplyLayout>;

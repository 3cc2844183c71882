/** What a strict cache asks through its lease file: a request is written, and the next read on that fid answers it. */
import { flag, oneOf, optional, struct, u32, u53, u64, union, type ValueOf } from '../base/layout.js';

export const LEASE_MS = 5000;

const lockLayout = struct({
  type: oneOf(['read', 'write', 'unlock']),
  start: u53,
  end: u53,
  /** Tells the holders on one machine apart. */
  owner: u64,
  /** flock and fcntl locks do not get in each other's way. */
  isFlock: flag,
  pid: u32,
});
export type Lock = ValueOf<typeof lockLayout>;

export const leaseRequestLayout = union({
  /** `stored` is the cache's position in the journal, so this also acknowledges what it has heard. */
  renew: { stored: u53 },
  release: {},
  /** Answered once no other cache has its turn. */
  acquireWriteLease: { stored: u53 },
  /** Answered once every other cache with a lease has stored the news, or has lost its lease. */
  releaseWriteLease: {},
  lock: { id: u53, lock: lockLayout, how: oneOf(['test', 'set', 'wait']) },
});
export type LeaseRequest = ValueOf<typeof leaseRequestLayout>;

export const leaseReplyLayout = struct({
  /** A lease or turn counts only once the cache has come this far in the journal. */
  offset: u53,
  /** The lock that is in the way. */
  blocker: optional(lockLayout),
});
export type LeaseReply = ValueOf<typeof leaseReplyLayout>;

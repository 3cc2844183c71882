/** The caches of one mount, which share one size limit. What was least recently used goes first, whichever has it. */
import type { Candidate } from '../../store/eviction.js';

export interface PoolMember {
  /** The disk space that the cache takes, less its free pages. */
  readonly takenBytes: number;
  /** Its free pages and its logs. */
  readonly spareDiskBytes: number;
  /** Has the cache give those back to the disk. */
  trimSoon(): void;
  /** The extents that may be evicted, of files with no unsent changes, least recently used first. */
  unchangedExtents(usedBeforeMs: number): Iterator<Candidate>;
  /** Evicts such extents until `bytes` are free. Returns the number of bytes of files evicted. */
  yieldUnchanged(bytes: number, usedBeforeMs: number): number;
  /** Evicts whatever can be fetched again, until `needed` bytes fit in the pool. */
  yieldRoom(needed: number): void;
  /** Returns false if the cache is not sending any work. */
  hurrySending(): boolean;
  report(error: unknown): void;
}

/** A failure of one cache, as by damage, is reported to that cache, and must not fail a call on another. */
function guarded<T>(member: PoolMember, work: (member: PoolMember) => T): T | undefined {
  try {
    return work(member);
  } catch (error) {
    member.report(error);
    return undefined;
  }
}

const nextOf = (extents: Iterator<Candidate>): Candidate | undefined => extents.next().value as Candidate | undefined;

export class CachePool {
  #members: PoolMember[] = [];

  get size(): number {
    return Math.max(1, this.#members.length);
  }

  get takenBytes(): number {
    return this.sumOfOthers(undefined, (member) => member.takenBytes);
  }

  add(member: PoolMember): void {
    this.#members.push(member);
  }

  remove(member: PoolMember): void {
    this.#members = this.#members.filter((each) => each !== member);
  }

  sumOfOthers(self: PoolMember | undefined, measure: (other: PoolMember) => number): number {
    let sum = 0;
    for (const member of this.#members) if (member !== self) sum += guarded(member, measure) ?? 0;
    return sum;
  }

  forOthers(self: PoolMember, work: (other: PoolMember) => void): void {
    for (const member of this.#members) if (member !== self) guarded(member, work);
  }

  /** How many bytes the others could evict. Each stops counting at `wanted`. */
  evictableInOthers(self: PoolMember, wanted: number): number {
    return this.sumOfOthers(self, (other) => {
      const extents = other.unchangedExtents(Infinity);
      let bytes = 0;
      for (let next; bytes < wanted && (next = nextOf(extents));) bytes += next.end - next.start;
      return bytes;
    });
  }

  /** Finds the `bytes` that were least recently used: how many each cache has, and a time before which all were used. */
  findOldest(bytes: number, usedBeforeMs = Infinity): { shares: Map<PoolMember, number>; beforeMs: number } {
    const queues = this.#members.flatMap(
      (member) =>
        guarded(member, () => {
          const extents = member.unchangedExtents(usedBeforeMs);
          return { member, extents, next: nextOf(extents) };
        }) ?? [],
    );
    const shares = new Map<PoolMember, number>();
    const ageOf = (queue: { next: Candidate | undefined } | undefined): number => queue?.next?.usedMs ?? Infinity;
    let beforeMs = 0;
    for (let left = bytes; left > 0;) {
      const oldest = queues.reduce((one, other) => (ageOf(other) < ageOf(one) ? other : one), queues[0]);
      if (!oldest?.next) break;
      const { member, extents, next } = oldest;
      shares.set(member, (shares.get(member) ?? 0) + next.end - next.start);
      left -= next.end - next.start;
      beforeMs = next.usedMs + 1;
      oldest.next = guarded(member, () => nextOf(extents));
    }
    return { shares, beforeMs };
  }

  /** Evicts until `excessBytes` gives no more than 0, or nothing is left that was last used before the time. */
  evictOldest(excessBytes: () => number, usedBeforeMs: number): void {
    for (let freed = 1, excess = excessBytes(); freed > 0 && excess > 0; excess = excessBytes()) {
      const { shares, beforeMs } = this.findOldest(excess, usedBeforeMs);
      freed = 0;
      for (const [member, bytes] of shares) freed += guarded(member, () => member.yieldUnchanged(bytes, beforeMs)) ?? 0;
    }
  }
}

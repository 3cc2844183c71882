import type { Range } from '../base/bytes.js';
import { FsError } from '../base/errors.js';
import type { Lock } from './leases.js';

const MAX_LOCKS_PER_FILE = 10_000;

type Held<Holder> = Lock & { holder: Holder };

/**
 * Byte-range locks by the id of their file, with the rules of fcntl(2). A lock's owner is its `Holder` together with
 * its `owner` field.
 */
export class LockTable<Holder> {
  readonly #files = new Map<number, Held<Holder>[]>();

  /** A lock of another owner that conflicts with `lock`, if there is one. */
  blocker(id: number, holder: Holder, lock: Lock): Lock | undefined {
    if (lock.type === 'unlock') return undefined;
    const excludes = (held: Held<Holder>): boolean =>
      held.isFlock === lock.isFlock && (held.type === 'write' || lock.type === 'write');
    const found = this.#files
      .get(id)
      ?.find((held) => !isSameOwner(held, holder, lock) && overlap(held, lock) && excludes(held));
    // A process id means nothing on another machine.
    return found && { ...found, pid: found.holder === holder ? found.pid : 0 };
  }

  checkRoom(id: number, lock: Lock): void {
    if (lock.type !== 'unlock' && this.on(id).length >= MAX_LOCKS_PER_FILE) throw new FsError('ENOLCK');
  }

  /** Sets or clears a lock, replacing whatever its owner held in the range. The caller has checked for a blocker. */
  set(id: number, holder: Holder, lock: Lock): void {
    const kept = (this.#files.get(id) ?? []).flatMap((held) => {
      if (!isSameOwner(held, holder, lock) || !overlap(held, lock)) return held;
      return [
        { ...held, end: lock.start },
        { ...held, start: lock.end },
      ].filter(({ start, end }) => start < end);
    });
    this.#store(id, lock.type === 'unlock' ? kept : [...kept, { ...lock, holder }]);
  }

  holdsAny(id: number, holder: Holder, lock: Lock): boolean {
    return this.#files.get(id)?.some((held) => isSameOwner(held, holder, lock)) === true;
  }

  /** The locks on a file, of every holder. */
  on(id: number): readonly Held<Holder>[] {
    return this.#files.get(id) ?? [];
  }

  /** What the owner of `lock` holds on a file. */
  ofOwner(id: number, holder: Holder, lock: Lock): Lock[] {
    return this.on(id).filter((held) => isSameOwner(held, holder, lock));
  }

  /** The files on which the holder has a lock. */
  idsOf(holder: Holder): number[] {
    return [...this.#files].flatMap(([id, locks]) => (locks.some((held) => held.holder === holder) ? id : []));
  }

  releaseAll(holder: Holder): void {
    for (const [id, locks] of this.#files)
      this.#store(
        id,
        locks.filter((held) => held.holder !== holder),
      );
  }

  #store(id: number, locks: Held<Holder>[]): void {
    if (locks.length > 0) this.#files.set(id, locks);
    else this.#files.delete(id);
  }
}

export const overlap = (one: Range, other: Range): boolean => one.start < other.end && other.start < one.end;

function isSameOwner<Holder>(held: Held<Holder>, holder: Holder, { owner, isFlock }: Lock): boolean {
  return held.holder === holder && held.owner === owner && held.isFlock === isFlock;
}

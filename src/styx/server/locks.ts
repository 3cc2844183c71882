/**
 * The locks that one connection has taken with Tlock. A `LockHandle` for each file holds their union against everyone
 * else.
 *
 * Tlock does not say whether a program called flock or fcntl. The one belongs to an open file and the other to a
 * process, and Linux sends a fid and a process id for both. So a lock on a whole file is taken in both ways, and
 * where the two rules differ, a lock is rather kept than released. Linux has already checked each request against its own
 * processes, so a lock never conflicts with one that may have the same owner.
 */
import { FsError } from '../../base/errors.js';
import { Mutex } from '../../base/waiting.js';
import { type LockStep, stepsBetween } from './lock-steps.js';
import type { FileLock, LockHandle, ServedNode } from './service.js';

export const NO_END = Number.MAX_SAFE_INTEGER;
const MAX_LOCKED_FILES = 4096;
const MAX_LOCKS_PER_FILE = 1024;

export interface LockRequest extends Omit<FileLock, 'isFlock'> {
  fid: number;
  /** Stands for the process and its machine. */
  process: bigint;
  mayWait: boolean;
  /** Whether the fid is open for writing. If not, only flock can have asked for a write lock. */
  isWritable: boolean;
}

type Held = FileLock & Pick<LockRequest, 'fid' | 'process'>;

interface LockedFile {
  handle: LockHandle;
  held: Held[];
}

const isWhole = ({ start, end }: { start: number; end: number }): boolean => start === 0 && end === NO_END;

const overlap = (held: Held, { start, end }: LockRequest | Held): boolean => held.start < end && start < held.end;

const conflict = (held: Held, wanted: Held): boolean =>
  held.fid !== wanted.fid &&
  held.process !== wanted.process &&
  held.isFlock === wanted.isFlock &&
  overlap(held, wanted) &&
  [held.type, wanted.type].includes('write');

function locksFor({ type, start, end, fid, process, isWritable }: LockRequest): Held[] {
  if (type === 'unlock') return [];
  const kinds = [...(isWhole({ start, end }) ? [true] : []), ...(type === 'read' || isWritable ? [false] : [])];
  if (kinds.length === 0) throw new FsError('EBADF', 'the fid is not open to write');
  return kinds.map((isFlock) => ({ type, start, end, fid, process, isFlock }));
}

function isReplacedBy(held: Held, request: LockRequest): boolean {
  if (!isWhole(held)) return held.process === request.process && overlap(held, request);
  // Any process that shares an open file can end its flock. That unlock may wait, unlike the one that comes with a close.
  const isEndOfFlock = request.type === 'unlock' && isWhole(request) && request.mayWait;
  return held.fid === request.fid && (held.process === request.process || isEndOfFlock);
}

function remainsOf(held: Held, request: LockRequest): Held[] {
  if (!isReplacedBy(held, request)) return [held];
  const around = [
    { ...held, end: request.start },
    { ...held, start: request.end },
  ];
  return held.isFlock ? [] : around.filter(({ start, end }) => start < end);
}

/** Takes all the steps, or none if someone else's lock is in the way. */
async function take(handle: LockHandle, steps: LockStep[]): Promise<boolean> {
  const tried: LockStep[] = [];
  let isGranted = false;
  try {
    for (const step of steps.filter(({ isStronger }) => isStronger)) {
      tried.push(step);
      if (!(await handle.set(step.lock))) return false;
    }
    isGranted = true;
  } finally {
    // The step that failed is undone too, since a flock that cannot be converted is lost.
    for (const { lock, before } of isGranted ? [] : tried) await handle.set({ ...lock, type: before });
  }
  for (const { lock } of steps.filter(({ isStronger }) => !isStronger)) await handle.set(lock);
  return true;
}

export class ConnectionLocks {
  /** By the paths of their qids. */
  readonly #files = new Map<bigint, LockedFile>();
  /** The file of each fid that has asked for a lock. */
  readonly #nodes = new Map<number, ServedNode>();
  readonly #mutex = new Mutex();

  /** Resolves to false if another owner's lock conflicts. */
  set(node: ServedNode, request: LockRequest): Promise<boolean> {
    return this.#withFile(node, async (file) => {
      const wanted = locksFor(request);
      if (wanted.some((lock) => file.held.some((held) => conflict(held, lock)))) return false;
      const after = [...file.held.flatMap((held) => remainsOf(held, request)), ...wanted];
      if (after.length > MAX_LOCKS_PER_FILE || this.#files.size > MAX_LOCKED_FILES) throw new FsError('ENOLCK');
      if (wanted.length > 0) this.#nodes.set(request.fid, node);
      return this.#change(file, after);
    });
  }

  /**
   * Finds a lock that conflicts. Linux asks with the type `unlock`, whatever the program asked for, once it has found no
   * conflict among its own processes. Any lock of someone else is then reported.
   */
  blocker(node: ServedNode, request: LockRequest): Promise<FileLock | undefined> {
    return this.#withFile(node, async ({ handle, held }) => {
      const { start, end, fid, process, type } = request;
      const lock = { start, end, isFlock: false, type: type === 'read' ? type : ('write' as const) };
      const own = type === 'unlock' ? undefined : held.find((other) => conflict(other, { ...lock, fid, process }));
      return own ?? handle.blocker(lock);
    });
  }

  /** Ends the locks that were taken through a fid. Returns undefined if there are none. */
  release(fid: number): Promise<unknown> | undefined {
    const node = this.#nodes.get(fid);
    this.#nodes.delete(fid);
    return (
      node &&
      this.#withFile(node, async (file) => {
        const before = file.held;
        file.held = before.filter((held) => held.fid !== fid);
        if (file.held.length > 0) await take(file.handle, stepsBetween(before, file.held));
      })
    );
  }

  lockingFids(): number[] {
    return [...this.#nodes.keys()];
  }

  async #change(file: LockedFile, after: Held[]): Promise<boolean> {
    const isGranted = after.length === 0 || (await take(file.handle, stepsBetween(file.held, after)));
    if (isGranted) file.held = after;
    return isGranted;
  }

  /** A file's handle is closed once it holds nothing, which releases whatever it held before. */
  #withFile<T>(node: ServedNode, work: (file: LockedFile) => Promise<T>): Promise<T> {
    return this.#mutex.run(async () => {
      const { path } = node.qid;
      if (!node.openLocks) throw new FsError('ENOLCK');
      const file = this.#files.get(path) ?? { handle: node.openLocks(), held: [] };
      this.#files.set(path, file);
      try {
        return await work(file);
      } finally {
        if (file.held.length === 0 && this.#files.delete(path)) await file.handle.close();
      }
    });
  }
}

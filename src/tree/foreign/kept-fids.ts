import { LRUCache } from 'lru-cache';
import type { Connection, Path } from './connection.js';
import { type DialectCalls, type ForeignStat, backingIdOf } from './dialect.js';

/** Some servers allow only a thousand fids. */
const MAX_KEPT = 512;

/**
 * A stat must wait for the walk that gives it a fid. With an unopened fid left from the last look, the two can travel
 * together, and the walk's qid tells whether that fid still stands for what has the name.
 */
export class KeptFids {
  readonly #connection: Connection;
  readonly #calls: DialectCalls;
  readonly #kept: LRUCache<string, number>;

  constructor(connection: Connection, calls: DialectCalls) {
    this.#connection = connection;
    this.#calls = calls;
    this.#kept = new LRUCache({
      max: MAX_KEPT,
      dispose: (fid, _, reason) => reason !== 'delete' && connection.client.release(fid),
    });
  }

  /** The fid is new, and the caller must keep or release it. */
  async walkAndStat(path: Path): Promise<{ fid: number; stat: ForeignStat }> {
    const early = this.#statKept(path);
    const { fid, qid } = await this.#connection.walkToQid(path);
    try {
      const stat = await early;
      const isSame = stat && (!qid || stat.backingId === backingIdOf(qid, stat.attributes.mode));
      return { fid, stat: isSame ? stat : await this.#calls.stat(fid) };
    } catch (error) {
      this.#connection.client.release(fid);
      throw error;
    }
  }

  keep(path: Path, fid: number): void {
    this.#kept.set(path.join('/'), fid);
  }

  /** It leaves the cache meanwhile, since a fid may not be clunked while it has a request out. */
  async #statKept(path: Path): Promise<ForeignStat | undefined> {
    const fid = this.#kept.get(path.join('/'));
    if (fid === undefined) return undefined;
    this.#kept.delete(path.join('/'));
    // Whatever is wrong with the path or the server, the new fid meets it too.
    const stat = await this.#calls.stat(fid).catch(() => undefined);
    if (stat) this.keep(path, fid);
    else this.#connection.client.release(fid);
    return stat;
  }
}

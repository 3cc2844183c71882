import { LRUCache } from 'lru-cache';
import type { Connection, Path } from './connection.js';
import { type DialectCalls, type ForeignStat, backingIdOf } from './dialect.js';

/** Some servers allow only a thousand fids. */
const MAX_KEPT = 512;

/**
 * Saves a round trip for each repeated stat. A stat normally waits for the walk that gives it a fid. With an unopened
 * fid kept from the last stat of the path, both requests are sent together, and the walk's qid shows whether the kept
 * fid still refers to the object at that path. A controller needs none of this, since it takes both in one flight.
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

  /** Returns a new fid, which the caller must `keep` or release. */
  async walkAndStat(path: Path): Promise<{ fid: number; stat: ForeignStat }> {
    if (this.#connection.isPipelining) {
      const [fid, stat] = await this.#connection.walkThen(path, (walked) => this.#calls.stat(walked));
      return { fid, stat };
    }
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
    if (this.#connection.isPipelining) this.#connection.releaseUnopened(fid);
    else this.#kept.set(path.join('/'), fid);
  }

  /** The fid is out of the LRU during the request, since an eviction must not clunk a fid that is in use. */
  async #statKept(path: Path): Promise<ForeignStat | undefined> {
    const fid = this.#kept.get(path.join('/'));
    if (fid === undefined) return undefined;
    this.#kept.delete(path.join('/'));
    // An error can be ignored: if the path or the server is at fault, the new fid gets the error too.
    const stat = await this.#calls.stat(fid).catch(() => undefined);
    if (stat) this.keep(path, fid);
    else this.#connection.client.release(fid);
    return stat;
  }
}

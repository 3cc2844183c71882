/**
 * Spreads the reads of large files over the members of a group. A follower sends the bytes, while the leader is asked for
 * their checksum. The leader so still decides what may be read, which version it is, and what the cache has been sent, and
 * a follower whose copy is behind, edited or damaged can do no harm.
 */
import { crc32 } from 'node:zlib';
import type { Clock } from '../../base/clock.js';
import { decode } from '../../base/layout.js';
import type { Name } from '../../base/names.js';
import type { PieceRequest } from '../../journal/group.js';
import { type Answer, checksumLayout, type Query, type QueryOf } from '../../journal/queries.js';
import type { StyxClient } from '../../styx/client.js';
import type { TrafficMeter } from '../traffic.js';
import type { Window } from '../window.js';
import { Lane } from './lane.js';
import type { LeaderFinder } from './leader-finder.js';
import { PieceSource } from './piece-source.js';

/** Beyond this speed, which is more than gigabit Ethernet's, the processors are the limit and other members cannot help. */
const FAST_BYTES_PER_MS = 140_000;
/** A piece is given up after this long, plus several times what the leader would need. */
const LEAST_PATIENCE_MS = 300;
const PATIENCE_FACTOR = 4;
const FORGET_MS = 10_000;

export type FileVersion = Pick<PieceRequest, 'version' | 'ctime'>;

export interface Fetched {
  answer: Answer;
  bytes: number;
  /** After compression. */
  wireBytes: number;
}

export interface SpreadParts {
  finder: LeaderFinder;
  aname: Name;
  clock: Clock;
  traffic: TrafficMeter;
  downloads: Window;
  askLeader(query: Query): Promise<Fetched>;
}

export class SpreadReads {
  readonly #parts: SpreadParts;
  readonly #leader: Lane;
  readonly #sources = new WeakMap<StyxClient, PieceSource>();
  #hasBeenFast = false;

  constructor(parts: SpreadParts) {
    this.#parts = parts;
    this.#leader = new Lane(parts.clock, FORGET_MS);
  }

  /** Without a version, only the leader is asked. `length` is how many bytes the file has in the range. */
  async read(query: QueryOf<'read'>, length: number, version: FileVersion | undefined): Promise<Fetched> {
    const choice = version && length > 0 ? this.#choose(length) : undefined;
    const fetched = version && choice && (await this.#readFrom(choice, query, { ...version, length }));
    return fetched ?? this.#leader.carry(length, this.#parts.askLeader(query), ({ bytes }) => bytes);
  }

  /** The follower that would have the bytes here first. Undefined if the leader would. */
  #choose(length: number): { source: PieceSource; limitMs: number } | undefined {
    const leaderSpeed = this.#leader.bytesPerMs;
    this.#hasBeenFast ||= (leaderSpeed ?? 0) > FAST_BYTES_PER_MS;
    const sources = leaderSpeed === undefined || this.#hasBeenFast ? [] : this.#usableSources();
    this.#parts.downloads.setLanes(1 + sources.length);
    if (leaderSpeed === undefined) return undefined;
    const dueMs = (lane: Lane): number => (lane.inFlight + length) / (lane.bytesPerMs ?? leaderSpeed);
    const [source] = sources.sort((one, other) => dueMs(one.lane) - dueMs(other.lane));
    if (!source || this.#leader.inFlight === 0 || dueMs(source.lane) >= dueMs(this.#leader)) return undefined;
    return { source, limitMs: LEAST_PATIENCE_MS + PATIENCE_FACTOR * dueMs(this.#leader) };
  }

  #usableSources(): PieceSource[] {
    return this.#parts.finder.followers.flatMap((client) => {
      const source = this.#sources.get(client) ?? new PieceSource(client, this.#parts.clock);
      this.#sources.set(client, source);
      return source.isUsable ? source : [];
    });
  }

  /** Resolves to undefined unless the follower has sent the very bytes that the leader has. */
  async #readFrom(
    { source, limitMs }: { source: PieceSource; limitMs: number },
    query: QueryOf<'read'>,
    wanted: FileVersion & { length: number },
  ): Promise<Fetched | undefined> {
    const { aname, downloads, traffic } = this.#parts;
    const { id, offset } = query;
    const [piece, { answer }] = await Promise.all([
      source.fetch({ ...wanted, id, offset, aname, mayDeflate: downloads.isSlow }, limitMs),
      this.#parts.askLeader({ ...query, kind: 'checksum' }),
    ]);
    if (!piece || answer.record.gone) return undefined;
    const { data, wireBytes } = piece;
    traffic.countReceived(wireBytes);
    const { length, crc } = decode(checksumLayout, answer.data);
    if (data.length === length && crc32(data) === crc) return { answer: { ...answer, data }, bytes: length, wireBytes };
    source.noteFailure();
    return undefined;
  }
}

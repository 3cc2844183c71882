/**
 * Sends queries to the controller, and orders their answers against the journal, which travels separately.
 *
 * - An answer is handed over only once the cache has acknowledged every operation that the answer reflects, and has
 *   caught up with the journal. A cache with no work of its own does not wait for a session's first page.
 * - An answer is never handed over after its session has ended, or after its node has been given another id.
 * - The journal can overtake an answer. `RacingPages` collects such pages, so that the answer's older entries do not
 *   undo them.
 */
import { MiB } from '../../../base/bytes.js';
import { FsError } from '../../../base/errors.js';
import type { Name } from '../../../base/names.js';
import type { Answer, Query } from '../../../journal/queries.js';
import { idOf, type ObjectRecord } from '../../../journal/records.js';
import type { Page } from '../../../journal/messages.js';
import { MAX_MOVES } from '../../../remote/group/leader-finder.js';
import type { FileVersion } from '../../../remote/group/spread-reads.js';
import type { Session } from '../../../remote/session.js';
import { type CachedNode, isCtimeKnown, sizeOf, UNKNOWN_VERSION } from '../../../store/nodes.js';
import { type Context, Offline } from '../../cache/context.js';

/** The controller can miss an object while a folder above it is being moved, so "gone" is retried after a pause. */
const TRIES_WHEN_GONE = 3;
const WAIT_WHEN_GONE_MS = 50;
const MIN_SPREAD_BYTES = MiB;

/** The object no longer exists. It has a class of its own, as an ESTALE from the server's filesystem proves less. */
export class Gone extends FsError {
  constructor() {
    super('ESTALE');
  }
}

type WithoutId<Q> = Q extends unknown ? Omit<Q, 'id'> : never;
export type NodeQuery = WithoutId<Extract<Query, { id: number }>>;

/** What queries need to know about the journal and writeback. */
export interface Progress {
  /** Whether a query waits for a group's next leader. Not in the strict mode, whose calls must first get a new lease. */
  waitsForLeader: boolean;
  mayTakeAnswers(): boolean;
  /** Whether the node's operations are parked or blocked. */
  isBlocked(ino: number): boolean;
  /** If it returns a promise, the answer must not be merged before that resolves. */
  beforeMerging(answer: Answer, session: Session): Promise<void> | undefined;
}

/** The journal pages that were stored while an answer was on its way. */
export class RacingPages {
  readonly pages: Page[] = [];

  /** The names in folder `id` for which the journal has records later than `head`. */
  namesIn(id: number, head = -1): Set<Name> {
    const entries = this.#recordsAfter(head).flatMap((record) => (idOf(record) === id ? (record.entries ?? []) : []));
    return new Set(entries.map(({ name }) => name));
  }

  /**
   * The answer's record, without the entries that the journal has updated since, and with the journal's later records
   * of the other entries' objects.
   */
  correct({ record, head }: Answer): ObjectRecord {
    const later = this.#recordsAfter(head);
    if (later.length === 0) return record;
    const objects = later.flatMap((outer) => [outer, ...(outer.entries ?? []).flatMap(({ object }) => object ?? [])]);
    const latest = new Map(objects.map((object) => [idOf(object), object]));
    const updatedNames = this.namesIn(idOf(record), head);
    const entries = record.entries?.flatMap(({ name, object }) => {
      if (updatedNames.has(name)) return [];
      const newer = object && latest.get(idOf(object));
      return { name, object: newer ? (newer.gone ? undefined : newer) : object };
    });
    return { ...record, entries };
  }

  #recordsAfter(head: number): ObjectRecord[] {
    return this.pages.flatMap((page) => (page.head > head ? page.records : []));
  }
}

export class Queries {
  readonly #context: Context;
  readonly #progress: Progress;
  readonly #inFlight = new Set<RacingPages>();

  constructor(context: Context, progress: Progress) {
    this.#context = context;
    this.#progress = progress;
  }

  notePage(page: Page): void {
    if (page.records.length > 0) for (const racingPages of this.#inFlight) racingPages.pages.push(page);
  }

  /** Runs `work` with a collection of the journal pages that are stored while it runs. */
  async withRacingPages<T>(work: (racingPages: RacingPages) => Promise<T>): Promise<T> {
    const racingPages = new RacingPages();
    this.#inFlight.add(racingPages);
    try {
      return await work(racingPages);
    } finally {
      this.#inFlight.delete(racingPages);
    }
  }

  /**
   * Asks about a node, and passes the answer to `take`, with no await between the last check and that call. If there is
   * a session and the node has an id, the query is sent before the first await.
   */
  async ask<T>(ino: number, query: NodeQuery, expectedBytes: number, take: (answer: Answer) => T): Promise<T> {
    const { store, link, clock } = this.#context;
    for (let [misses, moves] = [0, 0]; ;) {
      const { session } = link;
      const node = store.nodes.get(ino);
      if (node.liveness === 'lost') throw new Gone();
      if (!session || node.id === 0) {
        await (link.isMoving ? this.#rideOutMove(++moves) : this.nextProgress(node));
        continue;
      }
      let answer: Answer;
      try {
        answer = await session.query(
          { ...query, id: node.id },
          expectedBytes,
          link.group && this.#versionToSpread(node),
        );
        const preparing = this.#progress.beforeMerging(answer, session);
        if (preparing) await preparing;
      } catch (error) {
        if (session.isOpen) throw error;
        await this.#rideOutMove(++moves);
        continue;
      }
      // The answer may reflect operations whose outcomes, and the ids that come with them, are still on their way.
      const isBehind = (): boolean =>
        store.header.fields.acknowledged < answer.applied || !this.#progress.mayTakeAnswers();
      while (link.session === session && isBehind()) await link.changed.next();
      if (link.session !== session) {
        await this.#rideOutMove(++moves);
        continue;
      }
      if (store.nodes.get(ino).id !== node.id) continue;
      if (!answer.record.gone) return take(answer);
      if (++misses === TRIES_WHEN_GONE) throw new Gone();
      await link.changed.nextWithin(clock, WAIT_WHEN_GONE_MS);
    }
  }

  /**
   * Waits for the next event that may bring the server's object in line with the node: a session, a resync or an
   * applied operation. Throws if no such event is coming.
   */
  async nextProgress({ ino }: CachedNode): Promise<void> {
    const { store, link } = this.#context;
    const isConnecting = link.isStarting || (link.isMoving && this.#progress.waitsForLeader);
    if (!link.session && !isConnecting) throw new Offline(link);
    const isComing = !link.session || store.header.fields.resyncing || store.oplog.index.countOnNode(ino) > 0;
    if (!isComing || this.#progress.isBlocked(ino))
      throw new FsError('EIO', 'the server no longer has this version of the file');
    await link.changed.next();
  }

  /** Undefined if the file is small, or the members of a group cannot be expected to have it as the cache knows it. */
  #versionToSpread(node: CachedNode): FileVersion | undefined {
    const isSettled = isCtimeKnown(node) && node.version !== UNKNOWN_VERSION;
    const mayBeSpread =
      sizeOf(node) >= MIN_SPREAD_BYTES && isSettled && !this.#context.store.oplog.index.countOnNode(node.ino);
    return mayBeSpread ? { version: node.version, ctime: node.serverCtime } : undefined;
  }

  /**
   * For a query without a session. Throws unless a group's next leader goes on with the journal: the query may be a
   * revalidation, and would then wait for the very resync that waits for it.
   */
  async #rideOutMove(moves: number): Promise<void> {
    const { link } = this.#context;
    const mayWait = link.group !== undefined && this.#progress.waitsForLeader && moves <= MAX_MOVES;
    if (!mayWait || !(await link.untilMoved()) || !link.hasContinued) throw new Offline(link);
  }
}

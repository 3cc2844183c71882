import { FsError } from '../../../base/errors.js';
import type { Name } from '../../../base/names.js';
import type { Answer, Query } from '../../../journal/queries.js';
import { idOf, type ObjectRecord } from '../../../journal/records.js';
import type { Page } from '../../../journal/messages.js';
import type { CachedNode } from '../../../store/nodes.js';
import { type Context, Offline } from '../../cache/context.js';

/** An object can be missed while a folder above it is being moved, so the journal gets time to tell. */
const TRIES_WHEN_GONE = 3;
const WAIT_WHEN_GONE_MS = 50;

/** The object no longer exists, which an ESTALE from the server's own filesystem does not prove. */
export class Gone extends FsError {
  constructor() {
    super('ESTALE');
  }
}

type WithoutId<Q> = Q extends unknown ? Omit<Q, 'id'> : never;
export type NodeQuery = WithoutId<Query>;

export interface Progress {
  isCaughtUp(): boolean;
  /** Its operations wait behind one that the server refused. */
  isBlocked(ino: number): boolean;
}

/** The journal pages that were stored while an answer was on its way. */
export class RacingPages {
  readonly pages: Page[] = [];

  /** The names in a folder that the journal spoke of after `head`. */
  namesIn(id: number, head = -1): Set<Name> {
    const entries = this.#recordsAfter(head).flatMap((record) => (idOf(record) === id ? (record.entries ?? []) : []));
    return new Set(entries.map(({ name }) => name));
  }

  /** The answer, with the journal's word in place of its own wherever that is the later one. */
  correct({ record, head }: Answer): ObjectRecord {
    const later = this.#recordsAfter(head);
    if (later.length === 0) return record;
    const objects = later.flatMap((outer) => [outer, ...(outer.entries ?? []).flatMap(({ object }) => object ?? [])]);
    const latest = new Map(objects.map((object) => [idOf(object), object]));
    const spokenOf = this.namesIn(idOf(record), head);
    const entries = record.entries?.flatMap(({ name, object }) => {
      if (spokenOf.has(name)) return [];
      const newer = object && latest.get(idOf(object));
      return { name, object: newer ? (newer.gone ? undefined : newer) : object };
    });
    return { ...record, entries };
  }

  #recordsAfter(head: number): ObjectRecord[] {
    return this.pages.flatMap((page) => (page.head > head ? page.records : []));
  }
}

/** Puts queries to the controller, and hands each answer over at a moment when it can be stored. */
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

  async watching<T>(work: (racingPages: RacingPages) => Promise<T>): Promise<T> {
    const racingPages = new RacingPages();
    this.#inFlight.add(racingPages);
    try {
      return await work(racingPages);
    } finally {
      this.#inFlight.delete(racingPages);
    }
  }

  /** The query leaves before this first yields, if it can. `take` runs in the same turn as the last check. */
  async ask<T>(ino: number, query: NodeQuery, expectedBytes: number, take: (answer: Answer) => T): Promise<T> {
    const { store, link, clock } = this.#context;
    for (let misses = 0; ;) {
      const { session } = link;
      const node = store.nodes.get(ino);
      if (node.liveness === 'lost') throw new Gone();
      if (!session || node.id === 0) {
        await this.nextProgress(node);
        continue;
      }
      const answer = await session.query({ ...query, id: node.id }, expectedBytes).catch((error: unknown) => {
        throw session.isOpen ? error : new Offline(link);
      });
      // It may reflect operations whose outcomes, and the ids that come with them, are still on their way.
      const isBehind = (): boolean => store.header.fields.acknowledged < answer.applied || !this.#progress.isCaughtUp();
      while (link.session === session && isBehind()) await link.changed.next();
      if (link.session !== session) throw new Offline(link);
      if (store.nodes.get(ino).id !== node.id) continue;
      if (!answer.record.gone) return take(answer);
      if (++misses === TRIES_WHEN_GONE) throw new Gone();
      await link.changed.nextWithin(clock, WAIT_WHEN_GONE_MS);
    }
  }

  /** Waits for the next step toward the server having the node as it is here, and throws if there will be none. */
  async nextProgress({ ino }: CachedNode): Promise<void> {
    const { store, link } = this.#context;
    if (!link.session && !link.isStarting) throw new Offline(link);
    const isComing = !link.session || store.header.fields.resyncing || store.oplog.index.onNode(ino) > 0;
    if (!isComing || this.#progress.isBlocked(ino))
      throw new FsError('EIO', 'the server no longer has this version of the file');
    await link.changed.next();
  }
}

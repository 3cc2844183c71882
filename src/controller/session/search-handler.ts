import { encode } from '../../base/layout.js';
import { MAX_PAYLOAD_BYTES } from '../../journal/control-tree.js';
import { type Answer, foundLayout, type QueryOf } from '../../journal/queries.js';
import { boundOnBytes, type ObjectRecord } from '../../journal/records.js';
import { type Context, rootOf, sessionEnded } from '../context.js';
import { TreeSearch } from '../tracking/tree-search.js';
import { RecordBuilder } from './record-builder.js';

/** Keeps each job to a few milliseconds, since all other clients wait for it. */
const LOOKUPS_PER_JOB = 250;
/** Bounds the time and the memory of one search, whatever the cache asks for. */
const MAX_ENTRIES = 1_000_000;

/** Answers one cache's `search` queries, each in many short jobs. */
export class SearchHandler {
  readonly #context: Context;
  readonly #cache: number;
  readonly #recordBuilder: RecordBuilder;
  #isStopped = false;

  constructor(context: Context, cache: number) {
    this.#context = context;
    this.#cache = cache;
    this.#recordBuilder = new RecordBuilder(context, cache);
  }

  async answer({ backingIds, maxEntries }: QueryOf<'search'>): Promise<Answer> {
    const { tree, state, reconciler, claims, jobs, scope } = this.#context;
    const parts = { tree, catalog: state.catalog, reconciler, scope };
    const search = new TreeSearch(parts, backingIds, Math.min(maxEntries, MAX_ENTRIES));
    const ids: number[] = [];
    const step = async (): Promise<void> => {
      claims.checkNoEntries();
      for (const { id } of await search.step(LOOKUPS_PER_JOB)) {
        // Without an interest, a scan could stop watching the object's folder before the search ends.
        state.caches.addInterest(this.#cache, id, false);
        ids.push(id);
      }
    };
    while (!search.isOver) await jobs.withoutSuspending(() => this.#run(step));
    return this.#run((applied) => this.#report(ids, applied));
  }

  stop(): void {
    this.#isStopped = true;
  }

  #run<T>(job: (applied: number) => T | Promise<T>): Promise<T> {
    return this.#context.jobs.run(() => {
      const cache = this.#context.state.caches.get(this.#cache);
      if (!cache || this.#isStopped) throw sessionEnded();
      this.#context.scope?.checkInPlace();
      return job(cache.applied);
    });
  }

  /** The records are built last, so that all of them are as new as the answer's `head`. */
  #report(ids: number[], applied: number): Answer {
    const root = this.#recordBuilder.reportId(rootOf(this.#context));
    const records: ObjectRecord[] = [];
    let room = MAX_PAYLOAD_BYTES - boundOnBytes(root);
    for (const id of ids) {
      const record = this.#recordBuilder.reportId(id);
      room -= boundOnBytes(record);
      if (room < 0) break;
      if (!record.gone) records.push(record);
    }
    const { head } = this.#context.state;
    return { head, applied, record: root, more: room < 0, data: encode(foundLayout, records), below: undefined };
  }
}

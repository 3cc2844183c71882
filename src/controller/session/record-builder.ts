import { makeQid, type ObjectRecord } from '../../journal/records.js';
import type { Core } from '../jobs/job-runner.js';
import type { KnownObject } from '../state/catalog.js';
import { NO_CACHE, seenBy } from '../tracking/versions.js';

/** Describes objects to one cache. To be told of an object is to be interested in it. */
export class Reporter {
  readonly #core: Core;
  readonly #cache: number;

  constructor(core: Core, cache: number) {
    this.#core = core;
    this.#cache = cache;
  }

  report(object: KnownObject, withEntries = false): ObjectRecord {
    const { id, key, metadata, changes, content, history } = object;
    const { caches } = this.#core.state;
    caches.addInterest(this.#cache, id, withEntries);
    return {
      qid: makeQid(id, metadata.attributes.mode, changes.version),
      state: {
        ...metadata,
        key,
        version: changes.version,
        foreignVersion: seenBy(this.#cache, changes),
        epoch: seenBy(this.#cache, content),
      },
      history: history.ranges.length > 0 ? history : undefined,
      origin: changes.cache === NO_CACHE ? undefined : caches.get(changes.cache)?.uuid,
    };
  }

  reportId(id: number): ObjectRecord {
    const { state, held } = this.#core;
    const object = state.catalog.get(id);
    const reachable = object && (state.catalog.isNamed(id) || held.nodeFor(id, this.#cache));
    return reachable ? this.report(object) : goneRecord(id);
  }
}

export function goneRecord(id: number): ObjectRecord {
  return { qid: { type: 0, version: 0, path: BigInt(id) }, gone: true };
}

import { isAclName } from '../../base/acl.js';
import { makeQid, type ObjectRecord } from '../../journal/records.js';
import type { Context } from '../context.js';
import type { KnownObject } from '../state/catalog.js';
import { NO_CACHE, lastForeignVersion } from '../tracking/versions.js';

/** Builds the records of objects for one cache. Reporting an object gives the cache an interest in it. */
export class RecordBuilder {
  readonly #context: Context;
  readonly #cache: number;

  constructor(context: Context, cache: number) {
    this.#context = context;
    this.#cache = cache;
  }

  report(object: KnownObject, withEntries = false): ObjectRecord {
    const { id, backingId, metadata, changeCounter, dataCounter, history } = object;
    const { caches } = this.#context.state;
    caches.addInterest(this.#cache, id, withEntries);
    this.#context.retained.noteReported(this.#cache, object);
    const author = changeCounter.author === NO_CACHE ? undefined : caches.get(changeCounter.author);
    const wantsHost = author && author.number !== this.#cache && caches.get(this.#cache)?.host;
    // An older cache would give a conflict copy the ACL after it has narrowed the copy's mode, and so undo that.
    const hidesAcls = metadata.xattrs.length > 0 && !caches.get(this.#cache)?.wantsAcls;
    return {
      qid: makeQid(id, metadata.attributes.mode, changeCounter.version),
      state: {
        attributes: metadata.attributes,
        volume: metadata.volume,
        xattrs: hidesAcls ? metadata.xattrs.filter(({ name }) => !isAclName(name)) : metadata.xattrs,
        target: metadata.target,
        backingId,
        version: changeCounter.version,
        foreignVersion: lastForeignVersion(this.#cache, changeCounter),
        dataVersion: lastForeignVersion(this.#cache, dataCounter),
      },
      history: history.ranges.length > 0 ? history : undefined,
      origin: author?.uuid,
      originHost: (wantsHost && author.host) || undefined,
    };
  }

  /** An object with no name, or with none in the cache's scope, is reported as gone, unless it is held open for this cache. */
  reportId(id: number): ObjectRecord {
    const { state, openObjects, scope } = this.#context;
    const object = state.catalog.get(id);
    const isNamed = (): boolean => (scope ? scope.contains(id) : state.catalog.isNamed(id));
    const reachable = object && (isNamed() || openObjects.nodeFor(id, this.#cache));
    return reachable ? this.report(object) : goneRecord(id);
  }
}

export function goneRecord(id: number): ObjectRecord {
  return { qid: { type: 0, version: 0, path: BigInt(id) }, gone: true };
}

import { crc32 } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import { isFile, isFolder } from '../../base/attributes.js';
import { KiB, NO_BYTES } from '../../base/bytes.js';
import { FsError, isDefinitive, unless } from '../../base/errors.js';
import { encode } from '../../base/layout.js';
import { type Name, NO_NAME } from '../../base/names.js';
import { MAX_PAYLOAD_BYTES } from '../../journal/control-tree.js';
import { deltaLayout, type Hasher, makeDelta } from '../../journal/deltas.js';
import { holeMapLayout } from '../../journal/holes.js';
import { type Answer, checksumLayout, type Query, type QueryOf } from '../../journal/queries.js';
import { boundOnBytes, boundOnEntries, type EntryRecord, idOf, type ObjectRecord } from '../../journal/records.js';
import type { TreeFile } from '../../tree/tree.js';
import { type Context, sessionEnded } from '../context.js';
import type { Located } from '../tracking/reconciler.js';
import { mapHoles } from './hole-map.js';
import { goneRecord, RecordBuilder } from './record-builder.js';
import type { KnownObject } from '../state/catalog.js';
import { isUnreadable, reconcileUnreadable } from '../tracking/unreadable.js';
import type { Warmer } from '../jobs/warmer.js';

/** A lookup in a folder up to this size is answered with the whole listing, which also answers later lookups there. */
const SMALL_FOLDER_NAMES = 512;
const SMALL_FOLDER_BYTES = 64 * KiB;
/** The limit for listing a folder that was only looked up. The listing may never be used, so it must be cheap. */
const PREFETCHED_FOLDER_NAMES = 64;
const SMALL_FILE_BYTES = 32 * KiB;
/** Keeps the job short, since all other clients wait for it. */
const MAX_NAMES_PER_ANSWER = 2048;
/** Keeps the descriptions of a delta small. */
const MAX_GUESSES = 1024;

type ReadOnlyQuery = Exclude<Query, { kind: 'copy' | 'search' | 'subtree' }>;
type ReadQuery = QueryOf<'read' | 'delta' | 'checksum'>;
type Findings = Pick<Answer, 'record'> & Partial<Answer>;

interface Listing {
  after: Name;
  /** How many bytes of small files' content the answer may include. */
  contentBytes: number;
  /** If set, only this entry's content is included. */
  contentOf?: Name;
}

function lengthToRead(query: ReadQuery, { metadata }: KnownObject): number {
  if (query.kind === 'delta' && query.guesses.length > MAX_GUESSES) throw new FsError('EINVAL');
  const wanted = query.kind !== 'delta' ? query.length : query.guesses.reduce((sum, { length }) => sum + length, 0);
  return Math.max(0, Math.min(wanted, MAX_PAYLOAD_BYTES, metadata.attributes.size - query.offset));
}

const isRead = (query: Query): query is ReadQuery =>
  query.kind === 'read' || query.kind === 'delta' || query.kind === 'checksum';

async function encodeBytes(query: ReadQuery, data: Buffer, hasher?: Hasher): Promise<Buffer> {
  if (query.kind === 'read') return data;
  if (query.kind === 'checksum') return encode(checksumLayout, { length: data.length, crc: crc32(data) });
  return encode(deltaLayout, await makeDelta(data, query.guesses, query.mayDescribe, hasher));
}

function indexAfter(sorted: Name[], name: Name): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((sorted[middle] as Name) <= name) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Answers one cache's queries: all but a copy, a search and a subtree. Each reconciles what it reports with the tree first. */
export class QueryHandler {
  readonly #context: Context;
  readonly #cache: number;
  readonly #recordBuilder: RecordBuilder;
  /**
   * The sorted names of folders whose listing is under way. Names added meanwhile reach the cache through the journal.
   */
  readonly #listings = new LRUCache<number, Name[]>({ max: 4 });

  readonly #warmer: Warmer;
  readonly #mayAnswerEarly: boolean;

  /** A cache that resyncs compares the answers with all that it holds, so it gets none ahead of the first scan. */
  constructor(context: Context, cache: number, warmer: Warmer, mayAnswerEarly: boolean) {
    this.#context = context;
    this.#cache = cache;
    this.#warmer = warmer;
    this.#mayAnswerEarly = mayAnswerEarly;
    this.#recordBuilder = new RecordBuilder(context, cache);
  }

  async answer(query: ReadOnlyQuery): Promise<Answer> {
    if (this.#warmer.isWanted) await this.#warmUpFor(query);
    const between = isRead(query) && this.#context.isShared() ? await this.#readBetweenJobs(query) : undefined;
    return between ?? this.#answerInJob(query.id, (located, object) => this.#answerAbout(located, object, query));
  }

  async #warmUpFor(query: ReadOnlyQuery): Promise<void> {
    const { id } = query;
    if (query.kind === 'list' && query.after === NO_NAME) {
      const maxFileBytes = Math.min(query.contentBytes, SMALL_FILE_BYTES);
      return this.#warmer.warmUp(id, { maxEntries: MAX_NAMES_PER_ANSWER, maxFileBytes });
    }
    if (query.kind !== 'lookup') return this.#warmer.warmUp(id);
    await this.#warmer.warmUp(id, { maxEntries: SMALL_FOLDER_NAMES });
    await this.#warmer.warmUp(id, {
      name: query.name,
      maxEntries: query.contentBytes > 0 ? PREFETCHED_FOLDER_NAMES : 0,
    });
  }

  #runReading<T>(job: () => T | Promise<T>, isFound: (result: T) => boolean): Promise<T> {
    return this.#context.jobs.runReading(job, { isFound: this.#mayAnswerEarly ? isFound : undefined });
  }

  /** Finds and reconciles the object, and has `find` examine it, all in one job. */
  #answerInJob(id: number, find: (located: Located, object: KnownObject) => Promise<Findings>): Promise<Answer> {
    const { state, locator, reconciler } = this.#context;
    const job = async (): Promise<Answer> => {
      const cache = state.caches.get(this.#cache);
      if (!cache) throw sessionEnded();
      const located = await locator.find(id, this.#cache);
      const findings = located ? await find(located, await reconciler.reconcile(located)) : { record: goneRecord(id) };
      return { more: false, data: NO_BYTES, below: undefined, ...findings, head: state.head, applied: cache.applied };
    };
    return this.#runReading(job, ({ record }) => !record.gone);
  }

  /**
   * Opens the file in one job, reads while other jobs run, and checks in a second job that the file has not changed
   * meanwhile. Resolves to undefined if it has.
   */
  async #readBetweenJobs(query: ReadQuery): Promise<Answer | undefined> {
    const { reconciler, mappedWrites, state, scope } = this.#context;
    let opened: { file: TreeFile; object: KnownObject } | undefined;
    const watch = mappedWrites.watchCloses(query.id);
    try {
      const answer = await this.#answerInJob(query.id, async (located, object) => {
        const file = await this.#open(located, object);
        // The job may be run a second time.
        opened?.file.close();
        opened = { file, object };
        return { record: this.#recordBuilder.report(object) };
      });
      if (!opened || answer.record.gone) return answer;
      const { file, object } = opened;
      const data = await file.read(query.offset, lengthToRead(query, object));
      const encoded = await encodeBytes(query, data, this.#context.hash);
      const confirm = (): boolean => {
        reconciler.checkReadable(query.id);
        if (scope && !scope.contains(query.id)) return false;
        if (watch.hasSeenClose() || state.catalog.get(query.id)?.changeCounter.version !== object.changeCounter.version)
          return false;
        mappedWrites.noteSent(query.id, query.offset, data);
        return true;
      };
      const isCurrent = await this.#runReading(confirm, () => true);
      return isCurrent ? { ...answer, data: encoded } : undefined;
    } finally {
      watch.stop();
      opened?.file.close();
    }
  }

  async #answerAbout(located: Located, object: KnownObject, query: ReadOnlyQuery): Promise<Findings> {
    const { mode, size } = object.metadata.attributes;
    if (query.kind === 'stat') return { record: this.#recordBuilder.report(object) };
    if (query.kind === 'holes') {
      const file = await this.#open(located, object);
      const map = await mapHoles(file, query.offset, size).finally(() => file.close());
      return { record: this.#recordBuilder.report(object), data: encode(holeMapLayout, map) };
    }
    if (isRead(query)) {
      // The version is taken before the bytes are read. If the bytes are newer, a journal record will invalidate them.
      const record = this.#recordBuilder.report(object);
      return {
        record,
        data: await encodeBytes(query, await this.#read(located, object, query.offset, lengthToRead(query, object))),
      };
    }
    if (!isFolder(mode)) throw new FsError('ENOTDIR');
    this.#context.reconciler.raiseCoverage(located.id, 'some');
    if (query.kind === 'list') return this.#list(located, object, query);
    const findings = await this.#lookup(located, object, query);
    return {
      ...findings,
      below: query.contentBytes > 0 ? await this.#prefetchSubfolder(findings.record, query.name) : undefined,
    };
  }

  /**
   * Lists the small folder that a lookup has found. The kernel resolves a path one name at a time, so this halves the
   * round trips.
   */
  async #prefetchSubfolder(parent: ObjectRecord, name: Name): Promise<ObjectRecord | undefined> {
    const { locator, reconciler } = this.#context;
    const child = parent.entries?.find((entry) => entry.name === name)?.object;
    const { mode = 0, size = 0 } = child?.state?.attributes ?? {};
    if (!child || !isFolder(mode) || size > SMALL_FOLDER_BYTES) return undefined;
    const listWhole = async (): Promise<ObjectRecord | undefined> => {
      const folder = await locator.find(idOf(child));
      if (!folder) return undefined;
      const object = await reconciler.reconcile(folder);
      reconciler.raiseCoverage(folder.id, 'some');
      const names = await folder.node.names();
      if (names.length > PREFETCHED_FOLDER_NAMES) return undefined;
      const { record, more } = await this.#list(folder, object, { after: NO_NAME, contentBytes: 0 }, names);
      return more || boundOnEntries(parent) + boundOnEntries(record) > MAX_PAYLOAD_BYTES / 2 ? undefined : record;
    };
    // The lookup succeeds even if the folder cannot be listed. The error shows when a program lists it.
    return listWhole().catch((error: unknown) => {
      if (!isDefinitive(error)) throw error;
      return undefined;
    });
  }

  async #lookup(folder: Located, object: KnownObject, { name, contentBytes }: QueryOf<'lookup'>): Promise<Findings> {
    const mayBeSmall = object.metadata.attributes.size <= SMALL_FOLDER_BYTES;
    const names = mayBeSmall ? await unless(['EACCES'], folder.node.names()) : undefined;
    if (names && names.length <= SMALL_FOLDER_NAMES) {
      const whole = await this.#list(folder, object, { after: NO_NAME, contentBytes, contentOf: name }, names);
      if (!whole.more) return whole;
    }
    const record = this.#recordBuilder.report(object, true);
    return { record: { ...record, entries: [await this.#entry(folder, name, contentBytes)] }, more: true };
  }

  async #list(
    folder: Located,
    object: KnownObject,
    { after, contentBytes, contentOf }: Listing,
    given?: Name[],
  ): Promise<Findings> {
    const names = (after !== NO_NAME && this.#listings.get(folder.id)) || (await this.#sortedNames(folder, given));
    const record: ObjectRecord = this.#recordBuilder.report(object, true);
    const entries: EntryRecord[] = [];
    let room = MAX_PAYLOAD_BYTES - SMALL_FILE_BYTES - boundOnBytes(record);
    let contentRoom = contentBytes;
    let next = indexAfter(names, after);
    while (next < names.length && room > 0 && entries.length < MAX_NAMES_PER_ANSWER) {
      const name = names[next++] as Name;
      const entry = await this.#listedEntry(folder, name, (contentOf ?? name) === name ? contentRoom : 0);
      entries.push(entry);
      contentRoom -= entry.object?.content?.length ?? 0;
      room -= boundOnBytes(entry.object, entry.name);
    }
    const more = next < names.length;
    this.#listings.set(folder.id, more ? names : undefined);
    if (!more) this.#context.reconciler.raiseCoverage(folder.id, 'all');
    return { record: { ...record, entries }, more };
  }

  /** Includes the names that the catalog holds, so that the listing also reconciles those that are gone. */
  async #sortedNames(folder: Located, given: Name[] | undefined): Promise<Name[]> {
    const known = this.#context.state.catalog.entries(folder.id).map(({ name }) => name);
    return [...new Set([...known, ...(given ?? (await folder.node.names()))])].sort();
  }

  /** A name that cannot be examined must neither fail the listing nor appear to be missing. */
  async #listedEntry(folder: Located, name: Name, contentRoom: number): Promise<EntryRecord> {
    const { reconciler, state } = this.#context;
    try {
      return await this.#entry(folder, name, contentRoom);
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      const object = await reconcileUnreadable(
        reconciler,
        state.catalog,
        { folder: folder.id, name },
        { firstLook: true },
      );
      if (!object) throw error;
      return { name, object: this.#recordBuilder.report(object) };
    }
  }

  async #entry(folder: Located, name: Name, contentRoom: number): Promise<EntryRecord> {
    const node = await folder.node.child(name);
    try {
      const found = await this.#context.reconciler.reconcileChild(folder.id, name, node, { firstLook: true });
      if (!node || !found) return { name };
      const object = this.#recordBuilder.report(found);
      const { mode, size } = found.metadata.attributes;
      if (isFile(mode) && size > 0 && size <= Math.min(contentRoom, SMALL_FILE_BYTES)) {
        // A file that cannot be read is listed without content. The error shows when a program reads it.
        const content = await this.#read({ id: found.id, node }, found, 0, size).catch(() => undefined);
        if (content?.length === size) object.content = content;
      }
      return { name, object };
    } finally {
      node?.close();
    }
  }

  async #open({ id, node }: Located, { metadata }: KnownObject): Promise<TreeFile> {
    if (!isFile(metadata.attributes.mode)) throw new FsError('EINVAL');
    this.#context.reconciler.checkReadable(id);
    return node.open({ read: true });
  }

  async #read(located: Located, object: KnownObject, offset: number, length: number): Promise<Buffer> {
    const file = await this.#open(located, object);
    try {
      const data = await file.read(offset, length);
      this.#context.mappedWrites.noteSent(located.id, offset, data);
      return data;
    } finally {
      file.close();
    }
  }
}

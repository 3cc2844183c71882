import { isFolder } from '../../../base/attributes.js';
import { alignedPieces, KiB, malformed, type Range } from '../../../base/bytes.js';
import { FsError } from '../../../base/errors.js';
import { decode } from '../../../base/layout.js';
import { entryRef, type Name, NO_NAME } from '../../../base/names.js';
import { MAX_PAYLOAD_BYTES } from '../../../journal/control-tree.js';
import type { Entry } from '../../../journal/operations.js';
import { type Answer, listingsLayout } from '../../../journal/queries.js';
import { boundOnEntries, idOf } from '../../../journal/records.js';
import { MISSING } from '../../../store/entries.js';
import { BLOCK_BYTES } from '../../../store/extents.js';
import { modeOf, sizeOf } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import type { Evictor } from '../../cache/evictor.js';
import type { Merger } from '../../cache/merger.js';
import { DeltaReads } from './delta-reads.js';
import type { Holes } from './holes.js';
import type { RacingPages, NodeQuery, Queries } from './queries.js';
import { StagedStoring } from './staged-storing.js';

const TYPICAL_LISTING_BYTES = 4 * KiB;
/** Prefetch evicts nothing that was used more recently than this. */
const IN_USE_MS = 10 * 60_000;

/** What a listing should bring with it. */
export interface Extras {
  /** The bytes of small files. */
  contentBytes: number;
  /** The names in the folders below it. Must be 0 unless the controller has the `subtrees` capability. */
  namesBelow: number;
}

export const NO_EXTRAS: Extras = { contentBytes: 0, namesBelow: 0 };

interface Listing {
  done: Promise<number>;
  /** Resolves once the first page has been stored, or the listing has failed. */
  begun: Promise<unknown>;
  maxPages: number;
}

const bytesOf = ({ record, below }: Answer): number => boundOnEntries(record) + (below ? boundOnEntries(below) : 0);

/** Fills the cache from the controller. Concurrent fetches of the same name, listing or block share one query. */
export class Fetcher {
  readonly #context: Context;
  readonly #queries: Queries;
  readonly #merger: Merger;
  readonly #evictor: Evictor;
  readonly #holes: Holes;
  readonly #deltaReads: DeltaReads;
  readonly #storing: StagedStoring;
  readonly #lookups = new Map<string, Promise<void>>();
  readonly #listings = new Map<number, Listing>();
  readonly #blocks = new Map<string, Promise<void>>();

  constructor(context: Context, queries: Queries, merger: Merger, evictor: Evictor, holes: Holes) {
    this.#holes = holes;
    this.#context = context;
    this.#queries = queries;
    this.#merger = merger;
    this.#evictor = evictor;
    this.#deltaReads = new DeltaReads(context, queries, evictor);
    this.#storing = new StagedStoring(context);
  }

  async stat(ino: number): Promise<void> {
    await this.#queries.ask(ino, { kind: 'stat' }, 0, (answer) =>
      this.#storeAnswer(answer, 0, () => this.#merger.object(answer.record)),
    );
  }

  /** Afterwards the cache knows the name, unless a journal record for that name overtook the answer. */
  async lookup(entry: Entry, contentBytes: number): Promise<void> {
    const { folder, name } = entry;
    const listing = this.#listings.get(folder);
    if (listing) {
      await listing.begun;
      if (this.#context.store.lookup(entry) !== undefined) return;
    }
    const take = (racingPages: RacingPages, answer: Answer): void =>
      this.#storeAnswer(answer, bytesOf(answer), () => {
        this.#storeEntries(folder, racingPages, answer);
        if (!answer.more) this.#markListed(folder);
        if (answer.below) this.#storeExtraListing(racingPages, { ...answer, record: answer.below });
      });
    const ref = entryRef(folder, name);
    const ask = (racingPages: RacingPages): Promise<void> =>
      this.#queries.ask(folder, { kind: 'lookup', name, contentBytes }, TYPICAL_LISTING_BYTES, (answer) =>
        take(racingPages, answer),
      );
    const lookup = this.#lookups.get(ref) ?? this.#fetchNames(folder, ask).finally(() => this.#lookups.delete(ref));
    this.#lookups.set(ref, lookup);
    await lookup;
  }

  isListing(folder: number): boolean {
    return this.#listings.has(folder);
  }

  get listingsInFlight(): number {
    return this.#listings.size;
  }

  /** Fetches a whole listing. Resolves to roughly the number of bytes fetched. */
  async list(folder: number, extras = NO_EXTRAS): Promise<number> {
    const partial = this.#listings.get(folder)?.maxPages === 1;
    const bytes = await this.#list(folder, extras, Infinity);
    return partial && !this.#context.store.nodes.get(folder).listed ? this.list(folder, extras) : bytes;
  }

  /** Like `list`, but a folder too large for one answer is left incomplete. */
  listIfSmall(folder: number, extras: Extras): Promise<number> {
    return this.#list(folder, extras, 1);
  }

  /** Returns false if the bytes, and those on their way, would evict something that is in use. */
  makeRoomToPrefetch(bytes: number): boolean {
    const { link, clock, store } = this.#context;
    const allBytes = bytes + (link.session?.downloads.inFlight ?? 0);
    return store.unlessFull(() => this.#evictor.makeRoom(allBytes, clock.now() - IN_USE_MS)) ?? false;
  }

  /** The size of a background request for the file, given that for any other. */
  requestBytesFor(ino: number, usualBytes: number): number {
    return this.#deltaReads.hasBasis(ino) ? MAX_PAYLOAD_BYTES : usualBytes;
  }

  /** The first run within the range that is neither cached nor being fetched. */
  firstWanted(ino: number, range: Range, maxBytes: number): Range | undefined {
    let wanted: Range | undefined;
    for (const gap of this.#context.store.extents.gaps(ino, range)) {
      for (const piece of alignedPieces(gap, BLOCK_BYTES)) {
        const isComing = this.#blocks.has(blockRef(ino, piece.start));
        if (wanted && (isComing || piece.start !== wanted.end || piece.end - wanted.start > maxBytes)) return wanted;
        if (!isComing) wanted = { start: wanted?.start ?? piece.start, end: piece.end };
      }
    }
    return wanted;
  }

  /** Fetches the blocks that the gaps touch. They may still be gaps afterwards, if the file changed meanwhile. */
  async fill(ino: number, gaps: Range[]): Promise<void> {
    const waits = new Set<Promise<void>>();
    const runs: Range[] = [];
    const { bytes = 0, lanes = 1 } = this.#context.link.session?.downloads ?? {};
    // A program's own read is shared out among the members of a group too.
    const maxRunBytes =
      lanes > 1 ? this.requestBytesFor(ino, Math.min(MAX_PAYLOAD_BYTES, bytes / 4 / lanes)) : MAX_PAYLOAD_BYTES;
    for (const { start } of gaps.flatMap((gap) => [...alignedPieces(gap, BLOCK_BYTES)])) {
      const coming = this.#blocks.get(blockRef(ino, start));
      const blockStart = start - (start % BLOCK_BYTES);
      const run = runs.at(-1);
      if (coming) waits.add(coming);
      else if (run && blockStart < run.end) continue;
      else if (run?.end === blockStart && run.end - run.start < maxRunBytes) run.end += BLOCK_BYTES;
      else runs.push({ start: blockStart, end: blockStart + BLOCK_BYTES });
    }
    for (const run of runs) {
      const refs = [...alignedPieces(run, BLOCK_BYTES)].map(({ start }) => blockRef(ino, start));
      const release = this.#evictor.spareBytes(ino, run);
      const fetching = (
        this.#holes.mayHaveHoles(ino) ? this.#fetchAroundHoles(ino, run) : this.#fetchRun(ino, run)
      ).finally(() => {
        for (const ref of refs) this.#blocks.delete(ref);
        release();
      });
      for (const ref of refs) this.#blocks.set(ref, fetching);
      waits.add(fetching);
    }
    await Promise.all(waits);
  }

  async #fetchAroundHoles(ino: number, run: Range, mayRepeat = true): Promise<void> {
    // Without its share of the window, every run of the file would be started while the holes are asked for.
    const free = this.#context.link.session?.downloads.reserve(run.end - run.start);
    const parts = await this.#holes.dataIn(ino, run).finally(() => free?.());
    await Promise.all(parts.map((part) => this.#fetchRun(ino, part)));
    // If the file's bytes were dropped meanwhile, so were its holes, and whoever wants them is waiting for this fetch.
    const { nodes, extents } = this.#context.store;
    const skipped = extents.gaps(ino, { ...run, end: Math.min(run.end, sizeOf(nodes.get(ino))) }, parts);
    if (!mayRepeat || skipped.every((range) => extents.holdsAll(ino, range))) return;
    this.#holes.forget(ino);
    await this.#fetchAroundHoles(ino, run, false);
  }

  async #fetchRun(ino: number, { start, end }: Range): Promise<void> {
    const { nodes, oplog } = this.#context.store;
    // Until the `copy` operation has been applied, the server's file lacks the bytes that are to be copied into it.
    while (oplog.index.awaitsCopy(ino)) await this.#queries.nextProgress(nodes.get(ino));
    const expectedBytes = Math.max(0, Math.min(end, sizeOf(nodes.get(ino))) - start);
    const take = (answer: Answer): boolean => {
      if (answer.data.length > end - start) throw malformed('an answer holds more than was asked for');
      return this.#storeBytes(ino, start, answer);
    };
    const stored = await (this.#deltaReads.tryRead(ino, { start, end }, take) ??
      this.#queries.ask(ino, { kind: 'read', offset: start, length: end - start }, expectedBytes, take));
    this.#storing.noteFetched();
    const node = nodes.get(ino);
    if (!stored && (node.liveness !== 'alive' || oplog.index.countOnNode(ino))) await this.#queries.nextProgress(node);
  }

  /** Returns false if the bytes are not of the node's version. */
  #storeBytes(ino: number, start: number, answer: Answer): boolean {
    const { store } = this.#context;
    const put = (minStagedBytes: number): boolean =>
      this.#storeAnswer(answer, answer.data.length, () => {
        const node = this.#merger.object(answer.record);
        if (
          node?.ino !== ino ||
          node.dataVersion !== answer.record.state?.dataVersion ||
          store.oplog.index.awaitsCopy(ino)
        )
          return false;
        const data = answer.data.subarray(0, Math.max(0, sizeOf(node) - start));
        if (node.pinned || data.length < minStagedBytes) store.extents.fill(ino, start, data);
        else store.extents.stage(ino, start, data);
        return true;
      });
    // On a full disk, even a few bytes are staged, so that the program gets them.
    return store.unlessFull(() => put(BLOCK_BYTES)) ?? put(0);
  }

  #list(folder: number, extras: Extras, maxPages: number): Promise<number> {
    let listing = this.#listings.get(folder);
    if (!listing) {
      let [pages, markBegun] = [0, (): void => undefined];
      const begun = new Promise<void>((resolve) => (markBegun = resolve));
      const wantsMore = (): boolean => {
        markBegun();
        return ++pages < maxPages;
      };
      const done = this.#fetchNames(folder, (racingPages) =>
        this.#listPages(folder, extras, racingPages, wantsMore),
      ).finally(() => {
        this.#listings.delete(folder);
        markBegun();
      });
      this.#listings.set(folder, (listing = { done, begun, maxPages }));
    }
    return listing.done;
  }

  async #listPages(
    folder: number,
    extras: Extras,
    racingPages: RacingPages,
    wantsMore: () => boolean,
  ): Promise<number> {
    const { entries, nodes, oplog } = this.#context.store;
    // A stale folder's cached names are removed unless the listing confirms them. In any other folder, the journal
    // keeps the names up to date.
    const unconfirmed = new Map(
      nodes.get(folder).stale ? entries.list(folder).map(({ name, ino }) => [name, ino]) : [],
    );
    const finish = (): void => {
      const updatedNames = racingPages.namesIn(nodes.get(folder).id);
      for (const [name, ino] of unconfirmed) {
        const entry = { folder, name };
        if (!updatedNames.has(name) && !oplog.index.namesEntry(entry) && entries.get(entry) === ino)
          this.#merger.setEntry(entry, MISSING);
      }
      this.#markListed(folder);
    };
    let bytes = 0;
    let after: Name | undefined = NO_NAME;
    do {
      const from: Name = after;
      const contentBytes = Math.floor(Math.max(0, extras.contentBytes - bytes));
      const query: NodeQuery =
        from === NO_NAME && extras.namesBelow > 0
          ? { kind: 'subtree', contentBytes, namesBelow: extras.namesBelow }
          : { kind: 'list', after: from, contentBytes };
      after = await this.#queries.ask(folder, query, TYPICAL_LISTING_BYTES + contentBytes / 16, (answer) => {
        const last = answer.record.entries?.at(-1)?.name;
        if (answer.more && (last === undefined || last <= from)) throw new FsError('EIO', 'a listing does not advance');
        bytes += bytesOf(answer);
        for (const { name } of answer.record.entries ?? []) unconfirmed.delete(name);
        this.#storeAnswer(answer, bytesOf(answer), () => {
          this.#storeEntries(folder, racingPages, answer);
          if (!answer.more) finish();
        });
        for (const below of query.kind === 'subtree' ? decode(listingsLayout, answer.data) : []) {
          if (below.more) throw malformed('a listing of a folder below is not whole');
          bytes += bytesOf(below);
          if (!this.makeRoomToPrefetch(bytesOf(below))) continue;
          this.#storeAnswer(below, bytesOf(below), () => this.#storeExtraListing(racingPages, below));
        }
        return answer.more ? last : undefined;
      });
    } while (after !== undefined && wantsMore());
    return bytes;
  }

  #storeEntries(folder: number, racingPages: RacingPages, answer: Answer): void {
    const record = racingPages.correct(answer);
    this.#merger.object(record);
    for (const { name, object } of record.entries ?? []) this.#merger.entry({ folder, name }, object);
  }

  /** Stores the listing of a folder that came unasked. A stale folder needs a listing of its own. */
  #storeExtraListing(racingPages: RacingPages, listing: Answer): void {
    const node = this.#context.store.nodes.withId(idOf(listing.record));
    if (node?.liveness !== 'alive' || !isFolder(modeOf(node)) || node.listed || node.stale) return;
    // Journal records of the folder's names that overtook the answer may have been dropped for lack of a node.
    if (racingPages.namesIn(node.id, listing.head).size > 0) return;
    this.#storeEntries(node.ino, racingPages, listing);
    this.#markListed(node.ino);
  }

  #markListed(folder: number): void {
    const { nodes, entries } = this.#context.store;
    nodes.update(folder, { listed: true });
    entries.forgetMissing(folder);
  }

  /**
   * Runs a query of a folder's names, while collecting racing pages and protecting the names from eviction. A name that
   * was evicted before the listing was complete would be taken for missing.
   */
  #fetchNames<T>(folder: number, work: (racingPages: RacingPages) => Promise<T>): Promise<T> {
    return this.#queries.withRacingPages(work).finally(this.#evictor.spareNames(folder));
  }

  #storeAnswer<T>({ head }: Answer, bytes: number, work: () => T): T {
    const { store } = this.#context;
    return this.#evictor.withRoomFor(bytes, () => {
      if (head > store.header.fields.maxSeenHead) store.header.update({ maxSeenHead: head });
      return work();
    });
  }
}

function blockRef(ino: number, offset: number): string {
  return `${ino}/${Math.floor(offset / BLOCK_BYTES)}`;
}

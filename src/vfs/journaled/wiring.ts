import type { Page } from '../../journal/messages.js';
import type { Session } from '../../remote/session.js';
import { Backpressure } from './write/backpressure.js';
import { FetchScheduler } from './read/fetch-scheduler.js';
import type { CacheOptions, SharedParts } from '../cache/base-vfs.js';
import { ConflictResolver } from './conflicts/resolver.js';
import type { Context } from '../cache/context.js';
import { rewindPinnedFiles } from '../cache/rewind.js';
import { Holes } from './read/holes.js';
import { ServerCopies } from './write/server-copies.js';
import { Rollback } from './conflicts/rollback.js';
import { Fetcher } from './read/fetcher.js';
import { DeltaSources } from './write/delta-sources.js';
import { DeltaWrites } from './write/delta-writes.js';
import { FileWriter } from './write/file-writer.js';
import { JournalFollower, type JournalListener } from './follower.js';
import type { GarbageCollector } from '../cache/gc.js';
import { Namespace } from './write/namespace.js';
import { ConflictRecorder } from './conflicts/recorder.js';
import { ConflictSettler } from './settling/settler.js';
import { OverlayWork } from './write/overlay-work.js';
import { UnnamedFiles } from './write/unnamed-files.js';
import { Writeback } from './write/writeback.js';
import { Pinner } from './read/pinner.js';
import { Queries } from './read/queries.js';
import { Readahead } from './read/readahead.js';
import { type Prefetch, Reader } from './read/reader.js';
import { Rescuer } from './read/rescuer.js';
import { Retention } from './read/retention.js';
import { RunningPrograms } from './read/running-programs.js';
import { ConflictPolicy } from './conflicts/policy.js';
import { OplogRewriter } from './conflicts/oplog-rewriter.js';
import { Scrubber } from './recovery/scrubber.js';
import { Revalidator } from './revalidator.js';
import { TreePrefetch } from './read/tree-prefetch.js';

export interface JournaledOptions extends CacheOptions {
  /** This machine's name, which goes into the names of conflict copies, and to other mounts as the author's. */
  host: string;
  /** Set by the strict mode, which can neither wait for a scrub to find stale bytes, nor serve a snapshot. */
  servesNothingStale?: boolean;
}

/** Has news of the server wait before it is stored. */
export interface JournalGate {
  /** `head` is the journal's offset at the time of the answer. */
  beforeAnswer(head: number, session: Session): Promise<void> | undefined;
  beforePage(session: Session): Promise<void>;
  pageStored(page: Page): void;
}

/** Runs `next` at once, unless there is something to wait for. */
const after = (first: Promise<void> | undefined, next: () => Promise<void> | undefined): Promise<void> | undefined =>
  first ? first.then(next) : next();

/** Builds the parts of the journaled mode, and connects them to each other. */
export class JournaledParts {
  readonly follower: JournalFollower;
  readonly revalidator: Revalidator;
  readonly scrubber: Scrubber;
  readonly reader: Reader;
  readonly retention: Retention;
  readonly holes: Holes;
  readonly serverCopies: ServerCopies;
  readonly writeback: Writeback;
  readonly deltaSources: DeltaSources;
  readonly policy: ConflictPolicy;
  readonly namespace: Namespace;
  readonly unnamedFiles: UnnamedFiles;
  readonly overlayWork: OverlayWork;
  readonly writer: FileWriter;
  readonly pinner: Pinner;
  readonly rollback: Rollback;
  readonly conflicts: ConflictResolver;

  readonly #scheduler: FetchScheduler;
  readonly #settler: ConflictSettler;
  #gate: JournalGate | undefined;

  constructor(context: Context, shared: SharedParts, options: JournaledOptions, checkWritable: () => void) {
    const { merger, evictor, gc, permissions } = shared;
    const isCaughtUp = (): boolean => this.follower.isCaughtUp;
    const scheduler = (this.#scheduler = new FetchScheduler(context));
    const rewriter = new OplogRewriter(context, merger, options.host);
    const recorder = new ConflictRecorder(context);
    const policy = (this.policy = new ConflictPolicy(context, rewriter, recorder));
    this.#settler = new ConflictSettler(context, { merger, rewriter, recorder }, options.servesNothingStale === true);
    this.deltaSources = new DeltaSources(context.store);
    const deltaWrites = new DeltaWrites(context, this.deltaSources);
    const writeback = (this.writeback = new Writeback(context, policy, this.#settler, deltaWrites, isCaughtUp));
    const programs = new RunningPrograms(context, merger);
    const queries = new Queries(context, {
      beforeMerging: ({ record, head }, session) =>
        after(this.#gate?.beforeAnswer(head, session), () => programs.protectFrom([record], session)),
      waitsForLeader: !options.servesNothingStale,
      mayTakeAnswers: () => isCaughtUp() || this.follower.mayReadAheadOfJournal,
      isBlocked: (ino) => writeback.errnoOfNode(ino) !== undefined,
    });
    this.holes = new Holes(context, queries, merger, evictor);
    this.serverCopies = new ServerCopies(context, { queries, merger, permissions, writeback });
    const fetcher = new Fetcher(context, queries, merger, evictor, this.holes);
    const prefetch: Prefetch = {
      readahead: new Readahead(context, fetcher, evictor, scheduler),
      tree: new TreePrefetch(context, fetcher, evictor, scheduler),
    };
    const rescuer = new Rescuer(context, fetcher, evictor, {
      fetchesPrograms: options.prefetch === true,
      onRescued: () => retention.noteJournalNews(),
    });
    const retention: Retention = (this.retention = new Retention(context, rescuer));
    evictor.onBytesEvicted((ino) => retention.noteBytesDropped(ino));
    const reader = (this.reader = new Reader(context, fetcher, evictor, options.prefetch ? prefetch : undefined, {
      retention,
      rescuer,
    }));
    const distrustUnscrubbed = (): void => (options.servesNothingStale ? this.scrubber.suspectAll() : undefined);
    this.follower = new JournalFollower(context, merger, options.host, {
      ...this.#journalListener(policy, queries, gc, distrustUnscrubbed),
      beforePage: ({ records }, session) =>
        after(this.#gate?.beforePage(session), () => programs.protectFrom(records, session)),
      offline: () => options.servesNothingStale || rewindPinnedFiles(context, (ino) => merger.markStale(ino)),
    });
    if (options.accept) this.follower.guard.acceptNextOffer();
    this.revalidator = new Revalidator(context, fetcher, merger, () => {
      distrustUnscrubbed();
      retention.noteJournalNews();
      writeback.ship();
    });
    this.scrubber = new Scrubber(context, merger, scheduler);

    const backpressure = new Backpressure(context, evictor, gc, writeback, checkWritable);
    const unnamedFiles = (this.unnamedFiles = new UnnamedFiles(context, permissions, rewriter));
    const namespace = (this.namespace = new Namespace(
      context,
      { reader, backpressure, permissions, unnamedFiles },
      {
        entrySet: (entry, ino) => pinner.entrySet(entry, ino),
        nodeDied: () => gc.request(),
      },
    ));
    this.overlayWork = new OverlayWork(context.store, permissions);
    this.writer = new FileWriter(context, backpressure, permissions);
    const pinner = (this.pinner = new Pinner(context, { reader, fetcher, evictor, scheduler }));
    const rollback = (this.rollback = new Rollback(context, merger, rewriter, writeback));
    this.conflicts = new ConflictResolver(context, {
      reader,
      namespace,
      writer: this.writer,
      evictor,
      rollback,
      writeback,
      user: options.user,
    });

    merger.setListener({
      entrySet: (entry, ino) => pinner.entrySet(entry, ino),
      contentDropped: (node) => {
        pinner.contentDropped(node);
        retention.noteBytesDropped(node.ino);
      },
      nameTaken: () => this.#settler.request(),
      mustHold: (entry, change) => this.#settler.mustHold(entry, change),
      becameStale: (ino) => {
        this.revalidator.noteStale(ino);
        pinner.distrust();
        scheduler.wake();
      },
    });
    scheduler.addSources(this.revalidator, prefetch.readahead, prefetch.tree, this.scrubber, pinner);
  }

  setGate(gate: JournalGate): void {
    this.#gate = gate;
  }

  #journalListener(
    policy: ConflictPolicy,
    queries: Queries,
    gc: GarbageCollector,
    distrustUnscrubbed: () => void,
  ): Omit<JournalListener, 'offline' | 'beforePage'> {
    return {
      resyncStarted: () => {
        policy.abandonCopies();
        this.pinner.distrust();
        this.#settler.distrustBases();
      },
      serverCrashed: () => {
        this.scrubber.start();
        this.pinner.distrust();
        this.#settler.distrustBases();
      },
      acknowledge: (page) => this.writeback.acknowledge(page),
      flushed: () => gc.request(),
      welcomed: ({ applied }, terms) => {
        this.#settler.connected();
        this.writeback.connected(applied, terms !== undefined);
        distrustUnscrubbed();
        this.pinner.connected();
        this.retention.noteJournalNews();
        gc.request();
      },
      pageStored: (page) => {
        this.#gate?.pageStored(page);
        queries.notePage(page);
        this.#settler.pageStored(page);
        this.writeback.pageStored();
        this.#scheduler.wake();
        if (!page.records.some(({ gone }) => gone)) return;
        gc.request();
        this.retention.noteJournalNews();
      },
    };
  }
}

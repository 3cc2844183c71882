import { Admission } from './write/backpressure.js';
import { Background } from './read/fetch-scheduler.js';
import type { Upkeep } from '../cache/base-vfs.js';
import { ConflictDesk } from './conflicts/resolver.js';
import type { Context } from '../cache/context.js';
import { Discarder } from './conflicts/rollback.js';
import { Fetcher } from './read/fetcher.js';
import { FileWriter } from './write/file-writer.js';
import { JournalFollower, type JournalListener } from './follower.js';
import type { Housekeeper } from '../cache/gc.js';
import { Namespace } from './write/namespace.js';
import { Outbox } from './write/writeback.js';
import { Pinner } from './read/pinner.js';
import { Questions } from './read/queries.js';
import { Readahead } from './read/readahead.js';
import { type Prefetch, Reader } from './read/reader.js';
import { Refusals } from './conflicts/policy.js';
import { Rescue } from './conflicts/oplog-rewriter.js';
import { Revalidator } from './revalidator.js';
import { TreePrefetch } from './read/tree-prefetch.js';
import type { VfsOptions } from './journaled-vfs.js';

/** The parts of a filesystem that follows a journal, wired together. */
export class Parts {
  readonly follower: JournalFollower;
  readonly revalidator: Revalidator;
  readonly reader: Reader;
  readonly outbox: Outbox;
  readonly refusals: Refusals;
  readonly namespace: Namespace;
  readonly writer: FileWriter;
  readonly pinner: Pinner;
  readonly discarder: Discarder;
  readonly conflicts: ConflictDesk;

  readonly #background: Background;

  constructor(context: Context, upkeep: Upkeep, options: VfsOptions, checkWritable: () => void) {
    const { merger, evictor, housekeeper, owners, listener } = upkeep;
    const isCaughtUp = (): boolean => this.follower.isCaughtUp;
    const background = (this.#background = new Background(context));
    const rescue = new Rescue(context, merger, options.host);
    const refusals = (this.refusals = new Refusals(context, rescue));
    const outbox = (this.outbox = new Outbox(context, refusals, isCaughtUp));
    const questions = new Questions(context, { isCaughtUp, isBlocked: (ino) => outbox.errnoOfNode(ino) !== undefined });
    const fetcher = new Fetcher(context, questions, merger, evictor);
    const prefetch: Prefetch = {
      readahead: new Readahead(context, fetcher, evictor, background),
      tree: new TreePrefetch(context, fetcher, evictor, background),
    };
    const reader = (this.reader = new Reader(context, fetcher, evictor, options.prefetch ? prefetch : undefined));
    this.follower = new JournalFollower(context, merger, this.#journalListener(refusals, questions, housekeeper));
    this.revalidator = new Revalidator(context, fetcher, merger, () => outbox.ship());

    const admission = new Admission(context, evictor, housekeeper, outbox, checkWritable);
    const namespace = (this.namespace = new Namespace(context, reader, admission, owners, listener));
    this.writer = new FileWriter(context, admission, owners);
    const pinner = (this.pinner = new Pinner(context, { reader, fetcher, evictor, background }));
    const discarder = (this.discarder = new Discarder(context, merger, rescue, outbox));
    this.conflicts = new ConflictDesk(context, { reader, namespace, discarder, outbox, user: options.user });

    listener.entrySet = (place, ino) => pinner.entrySet(place, ino);
    listener.contentDropped = (node) => pinner.contentDropped(node);
    listener.becameStale = () => background.wake();
    background.sources.push(this.revalidator, prefetch.readahead, prefetch.tree, pinner);
  }

  #journalListener(refusals: Refusals, questions: Questions, housekeeper: Housekeeper): JournalListener {
    return {
      startOver: () => refusals.abandonCopies(),
      acknowledge: (page) => this.outbox.acknowledge(page),
      flushed: () => housekeeper.request(),
      welcomed: ({ applied }, terms) => {
        this.outbox.connected(applied, terms !== undefined);
        this.pinner.connected();
        housekeeper.request();
      },
      pageStored: (page) => {
        questions.notePage(page);
        this.outbox.wake();
        this.#background.wake();
        if (page.records.some(({ gone }) => gone)) housekeeper.request();
      },
    };
  }
}

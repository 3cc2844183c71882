import { FsError } from '../base/errors.js';
import type { Identity } from '../journal/identity.js';
import { Admission } from './admission.js';
import { Background } from './background.js';
import { ConflictDesk } from './conflict-desk.js';
import type { Context } from './context.js';
import { type CacheLimit, Evictor } from './evictor.js';
import { Fetcher } from './fetcher.js';
import { FileWriter } from './file-writer.js';
import type { Caller } from './filesystem.js';
import { JournalFollower, type JournalListener } from './follower.js';
import { Housekeeper } from './housekeeper.js';
import { type MergeListener, Merger } from './merger.js';
import { Namespace } from './namespace.js';
import { Outbox } from './outbox.js';
import { Owners } from './owners.js';
import { Pinner } from './pinner.js';
import { Pruner } from './pruner.js';
import { Questions } from './questions.js';
import { Readahead } from './readahead.js';
import { type Prefetch, Reader } from './reader.js';
import { Refusals } from './refusals.js';
import { Rescue } from './rescue.js';
import { Revalidator } from './revalidator.js';
import { TreePrefetch } from './tree-prefetch.js';

export interface Settings {
  limit: CacheLimit;
  /** Who mounted it. */
  user: Caller;
  /** For the names of conflict copies. */
  host: string;
  readOnly?: boolean;
  prefetch?: boolean;
}

/** The parts of a filesystem that follows a journal, wired together. */
export class Parts {
  readonly follower: JournalFollower;
  readonly evictor: Evictor;
  readonly housekeeper: Housekeeper;
  readonly background: Background;
  readonly revalidator: Revalidator;
  readonly reader: Reader;
  readonly owners: Owners;
  readonly outbox: Outbox;
  readonly namespace: Namespace;
  readonly writer: FileWriter;
  readonly pinner: Pinner;
  readonly pruner: Pruner;
  readonly conflicts: ConflictDesk;

  readonly #settings: Settings;

  constructor(context: Context, settings: Settings) {
    this.#settings = settings;
    const isCaughtUp = (): boolean => this.follower.isCaughtUp;
    const listener: MergeListener = {
      entrySet: (place, ino) => this.pinner.entrySet(place, ino),
      contentDropped: (node) => this.pinner.contentDropped(node),
      died: () => this.housekeeper.request(),
      becameStale: () => this.background.wake(),
    };
    const merger = new Merger(context, listener);
    const evictor = (this.evictor = new Evictor(context, settings.limit, () => this.housekeeper.request()));
    const background = (this.background = new Background(context));
    const refusals = new Refusals(context, new Rescue(context, merger, settings.host));
    const outbox = (this.outbox = new Outbox(context, refusals, isCaughtUp));
    const questions = new Questions(context, { isCaughtUp, isBlocked: (ino) => outbox.errnoOfNode(ino) !== undefined });
    const fetcher = new Fetcher(context, questions, merger, evictor);
    const prefetch: Prefetch = {
      readahead: new Readahead(context, fetcher, evictor, background),
      tree: new TreePrefetch(context, fetcher, evictor, background),
    };
    const reader = (this.reader = new Reader(context, fetcher, evictor, settings.prefetch ? prefetch : undefined));
    this.follower = new JournalFollower(context, merger, this.#journalListener(refusals, questions));
    this.housekeeper = new Housekeeper(context, merger, evictor);
    this.revalidator = new Revalidator(context, fetcher, merger, () => outbox.ship());
    this.owners = new Owners(settings.user, () => this.identity);

    const admission = new Admission(context, evictor, this.housekeeper, outbox, () => this.isReadOnly);
    const namespace = (this.namespace = new Namespace(context, reader, admission, this.owners, listener));
    this.writer = new FileWriter(context, admission, this.owners);
    this.pinner = new Pinner(context, { reader, fetcher, evictor, background });
    this.pruner = new Pruner(context, evictor, this.housekeeper);
    this.conflicts = new ConflictDesk(context, { reader, namespace, merger, outbox, user: settings.user });
    background.sources.push(this.revalidator, prefetch.readahead, prefetch.tree, this.pinner);
  }

  get identity(): Identity {
    if (!this.follower.identity) throw new FsError('ENOTCONN', 'this cache has never been connected');
    return this.follower.identity;
  }

  get isReadOnly(): boolean {
    return this.#settings.readOnly === true || this.identity.readOnly;
  }

  #journalListener(refusals: Refusals, questions: Questions): JournalListener {
    return {
      startOver: () => refusals.abandonCopies(),
      acknowledge: (page) => this.outbox.acknowledge(page),
      welcomed: ({ applied }) => {
        this.outbox.connected(applied);
        this.pinner.connected();
        this.housekeeper.request();
      },
      pageStored: (page) => {
        questions.notePage(page);
        this.outbox.wake();
        this.background.wake();
        this.housekeeper.request();
      },
    };
  }
}

import type { DiskSpace } from '../base/attributes.js';
import { malformed } from '../base/bytes.js';
import { FsError } from '../base/errors.js';
import { decode, encode } from '../base/layout.js';
import { type Identity, parseIdentity } from '../journal/identity.js';
import { diskSpaceLayout, type Hello, type Page, type Welcome } from '../journal/stream.js';
import type { Follower } from '../remote/link.js';
import { ROOT_INO } from '../store/nodes.js';
import type { Context } from './context.js';
import type { Merger } from './merger.js';

export class WrongExport extends FsError {
  constructor(
    readonly cached: string,
    readonly served: string,
  ) {
    super('ENXIO', 'this cache belongs to another export: give another --cache-dir');
  }
}

export interface JournalListener {
  /** The controller does not know what became of the operations that were shipped. Called within the transaction. */
  startOver(): void;
  /** Called within the transaction, before the records are merged. */
  acknowledge(page: Page): void;
  welcomed(welcome: Welcome): void;
  pageStored(page: Page): void;
}

/** Stores what the journal brings, each page together with its position. */
export class JournalFollower implements Follower {
  /** Nothing more was waiting when the last page of this connection was built. */
  isCaughtUp = false;
  lag = 0;
  identity: Identity | undefined;
  space: DiskSpace | undefined;

  readonly #context: Context;
  readonly #merger: Merger;
  readonly #listener: JournalListener;
  #journal = '';

  constructor(context: Context, merger: Merger, listener: JournalListener) {
    this.#context = context;
    this.#merger = merger;
    this.#listener = listener;
    const { identity, space } = context.store.header.fields;
    this.identity = identity ? parseIdentity(identity) : undefined;
    this.space = space ? decode(diskSpaceLayout, space) : undefined;
  }

  get uuid(): string {
    return this.#context.store.header.fields.uuid;
  }

  get storedOffset(): number {
    return this.#context.store.header.fields.offset;
  }

  hello(): Hello {
    this.isCaughtUp = false;
    return this.#context.store.header.fields;
  }

  welcome(identity: Identity, welcome: Welcome): void {
    const { store, kernel } = this.#context;
    if (this.identity && this.identity.export !== identity.export)
      throw new WrongExport(this.identity.export, identity.export);
    const text = JSON.stringify(identity);
    this.#storing(() => {
      if (!welcome.continues) this.#startOver(welcome);
      store.header.update({ identity: text, space: encode(diskSpaceLayout, welcome.space) });
    });
    // Owners are shown by the identity, so they may all look different now.
    if (JSON.stringify(this.identity ?? identity) !== text)
      for (const ino of [ROOT_INO, ...kernel.heldInos()]) kernel.nodeChanged(ino);
    this.identity = identity;
    this.space = welcome.space;
    this.#journal = welcome.journal;
    this.#listener.welcomed(welcome);
  }

  page(page: Page): void {
    const { header } = this.#context.store;
    const { acknowledged, lastSent, horizon } = header.fields;
    if (page.applied < acknowledged || page.applied > lastSent)
      throw malformed('a page tells of operations out of turn');
    this.#storing(() => {
      this.#listener.acknowledge(page);
      for (const record of page.records) this.#merger.journalRecord(record);
      header.update({
        journal: this.#journal,
        offset: page.offset,
        horizon: Math.max(horizon, page.head),
        acknowledged: page.applied,
      });
    });
    this.isCaughtUp = !page.more;
    this.lag = page.head - page.offset;
    this.#listener.pageStored(page);
  }

  pulse(space: DiskSpace): void {
    this.space = space;
  }

  #startOver({ journal, offset, applied, root }: Welcome): void {
    const { header, nodes, log, eviction } = this.#context.store;
    const resyncing = nodes.find(ROOT_INO) ? 1 : 0;
    nodes.forgetIds();
    eviction.clearDropped(eviction.dropped(-1));
    log.unshipAll();
    header.update({ journal, offset, horizon: offset, acknowledged: applied, lastSent: applied, resyncing });
    this.#listener.startOver();
    this.#merger.root(root);
  }

  #storing(work: () => void): void {
    try {
      this.#context.store.transaction(work);
    } catch (error) {
      this.#context.report(error);
      throw error;
    }
  }
}

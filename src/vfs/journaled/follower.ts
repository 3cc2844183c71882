import { v4 as randomUuid } from 'uuid';
import type { DiskSpace } from '../../base/attributes.js';
import { malformed } from '../../base/bytes.js';
import { decode, encode } from '../../base/layout.js';
import { ExportUnavailable, type Identity, parseIdentity } from '../../journal/identity.js';
import { changesNothing, UNKNOWN_STAMP } from '../../journal/operations.js';
import {
  diskSpaceLayout,
  type DurableMark,
  type Hello,
  type Page,
  type Preamble,
  type Terms,
  type Welcome,
} from '../../journal/messages.js';
import type { Follower } from '../../remote/link.js';
import { ROOT_INO } from '../../store/nodes.js';
import type { Context } from '../cache/context.js';
import type { Merger } from '../cache/merger.js';
import { WrongExport } from '../cache/wrong-export.js';

/** The folder that an export's root is. */
interface Root {
  rootBackingId: string;
  volumeId: string;
}

export interface JournalListener {
  /** The controller does not know what became of the operations that were shipped. Called within the transaction. */
  startOver(): void;
  /** Called within the transaction, before the records are merged. */
  acknowledge(page: Page): void;
  welcomed(welcome: Welcome, terms: Terms | undefined): void;
  flushed(): void;
  pageStored(page: Page): void;
}

/** Stores what the journal brings, each page together with its position. */
export class JournalFollower implements Follower {
  readonly #context: Context;
  readonly #merger: Merger;
  readonly #listener: JournalListener;
  #isCaughtUp = false;
  #lag = 0;
  #identity: Identity | undefined;
  #space: DiskSpace | undefined;
  #journal = '';
  /** What the server last offered in place of the folder that is cached. */
  #strangeRoot: Root | undefined;

  constructor(context: Context, merger: Merger, listener: JournalListener) {
    this.#context = context;
    this.#merger = merger;
    this.#listener = listener;
    const { identity, space } = context.store.header.fields;
    this.#identity = identity ? parseIdentity(identity) : undefined;
    this.#space = space ? decode(diskSpaceLayout, space) : undefined;
  }

  /** Whether the journal had nothing more to send when the latest page of this session was built. */
  get isCaughtUp(): boolean {
    return this.#isCaughtUp;
  }

  /** How far the journal's head was beyond the latest page, in journal offsets. */
  get lag(): number {
    return this.#lag;
  }

  /** Undefined if this cache has never been connected. */
  get identity(): Identity | undefined {
    return this.#identity;
  }

  /** The export's disk space, as last reported. */
  get space(): DiskSpace | undefined {
    return this.#space;
  }

  get uuid(): string {
    return this.#context.store.header.fields.uuid;
  }

  get storedOffset(): number {
    return this.#context.store.header.fields.offset;
  }

  hello(): Hello & Omit<Preamble, 'guard'> {
    const { header, oplog, unflushed } = this.#context.store;
    const { durable, lastSent } = header.fields;
    const hasNothingInDoubt =
      unflushed.count === 0 && oplog.shipped(0, Infinity).every(({ operation }) => changesNothing(operation));
    this.#isCaughtUp = false;
    return { ...header.fields, durable: hasNothingInDoubt ? lastSent : durable };
  }

  /** Whether the controller has applied another copy's operation under a sequence number that this one has used. */
  hasDiverged({ continues, applied }: Welcome, { stamp }: Terms): boolean {
    const { oplog, header } = this.#context.store;
    const own = continues && applied > header.fields.acknowledged ? oplog.stampOf(applied) : UNKNOWN_STAMP;
    return own !== UNKNOWN_STAMP && stamp !== UNKNOWN_STAMP && own !== stamp;
  }

  /** The other copy may have sent any of the work that the two had in common, so all of it is in doubt. */
  takeNewUuid(durable: number): void {
    const { store, log: logger } = this.#context;
    const { header, oplog } = store;
    const sequence = header.fields.lastSent + 1;
    this.#storing(() => {
      store.markDurable(Math.min(durable, header.fields.acknowledged));
      for (const row of oplog.all()) if (row.sequence === null) oplog.setSequence(row.id, sequence);
      header.update({ uuid: randomUuid(), token: '', lastSent: sequence });
    });
    logger.warn({ uuid: this.uuid }, 'this cache was copied or restored, and goes on as a cache of its own');
  }

  /** Returns false if the server has not offered another folder than the cached one. */
  acceptRoot(): boolean {
    const root = this.#strangeRoot;
    if (root) this.#storing(() => this.#context.store.header.update(root));
    this.#strangeRoot = undefined;
    return root !== undefined;
  }

  welcome(identity: Identity, welcome: Welcome, terms: Terms | undefined): void {
    const { store, kernel } = this.#context;
    if (this.#identity && this.#identity.export !== identity.export)
      throw new WrongExport(this.#identity.export, identity.export);
    const text = JSON.stringify(identity);
    const root = this.#checkedRoot(welcome, terms);
    this.#storing(() => {
      const before = store.header.fields;
      const { token = '', verifier = before.verifier } = terms ?? {};
      const mayHaveLostWrites = before.verifier !== '' && verifier !== before.verifier;
      store.markDurable(Math.min(terms?.durable ?? 0, welcome.continues ? welcome.applied : before.acknowledged));
      if (!welcome.continues) this.#startOver(welcome, mayHaveLostWrites || terms?.wentBack !== false);
      if (mayHaveLostWrites) this.#merger.suspectContentSince(before.flushedMs);
      store.header.update({ ...root, token, verifier, identity: text, space: encode(diskSpaceLayout, welcome.space) });
    });
    // Owners are shown by the identity, so they may all look different now.
    if (JSON.stringify(this.#identity ?? identity) !== text)
      for (const ino of [ROOT_INO, ...kernel.heldInos()]) kernel.nodeChanged(ino);
    this.#identity = identity;
    this.#space = welcome.space;
    this.#journal = welcome.journal;
    this.#listener.welcomed(welcome, terms);
  }

  page(page: Page): void {
    const { header } = this.#context.store;
    const { acknowledged, lastSent, maxSeenHead } = header.fields;
    if (page.applied < acknowledged || page.applied > lastSent)
      throw malformed('a page tells of operations out of turn');
    this.#storing(() => {
      this.#listener.acknowledge(page);
      for (const record of page.records) this.#merger.journalRecord(record);
      header.update({
        journal: this.#journal,
        offset: page.offset,
        maxSeenHead: Math.max(maxSeenHead, page.head),
        acknowledged: page.applied,
      });
    });
    this.#isCaughtUp = !page.more;
    this.#lag = page.head - page.offset;
    this.#listener.pageStored(page);
  }

  heartbeat(space: DiskSpace): void {
    this.#space = space;
  }

  durable({ sequence, flushedAt }: DurableMark): void {
    const { store } = this.#context;
    if (sequence > store.header.fields.lastSent) throw malformed('an operation is durable that was never sent');
    this.#storing(() => {
      store.markDurable(sequence);
      if (flushedAt > 0n) store.header.update({ flushedMs: Number(flushedAt / 1_000_000n) });
    });
    this.#listener.flushed();
  }

  /** A controller whose state went missing with the export's disk takes the bare mount point for the export. */
  #checkedRoot({ root }: Welcome, terms: Terms | undefined): Root {
    const { header, nodes } = this.#context.store;
    const served = { rootBackingId: root.state?.backingId ?? '', volumeId: terms?.volumeId ?? '' };
    const differs = (known: string | undefined, now: string): boolean => Boolean(known && now && known !== now);
    const isStrange =
      differs(header.fields.rootBackingId || nodes.find(ROOT_INO)?.backingId, served.rootBackingId) ||
      differs(header.fields.volumeId, served.volumeId);
    this.#strangeRoot = isStrange && !terms?.isRootAccepted ? served : undefined;
    if (!this.#strangeRoot) return served;
    throw new ExportUnavailable(
      'the server has another folder in its place: put it back, or run "jcfs accept" on the mount point if it has been replaced',
    );
  }

  /** Operations keep their sequence numbers, which mark them as in doubt until recovery has looked at the server. */
  #startOver({ journal, offset, applied, root }: Welcome, areUnflushedInDoubt: boolean): void {
    const { header, nodes, oplog, unflushed, eviction } = this.#context.store;
    const resyncing = nodes.find(ROOT_INO) ? 1 : 0;
    nodes.forgetIds();
    eviction.clearDropped(eviction.dropped(-1));
    const operations = unflushed.takeAll();
    for (const { id, sequence, operation } of areUnflushedInDoubt ? operations : [])
      oplog.restore(id, sequence, operation);
    if (!header.fields.resyncing) header.update({ acknowledgedBeforeResync: header.fields.acknowledged });
    header.update({
      journal,
      offset,
      maxSeenHead: offset,
      acknowledged: applied,
      lastSent: applied,
      durable: applied,
      resyncing,
    });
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

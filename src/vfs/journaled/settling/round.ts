/** One round of settling, step by step. Programs go on working between the steps. */
import { sleep } from '../../../base/clock.js';
import type { Page } from '../../../journal/messages.js';
import { changesNothing, type Entry, nodesOf, type Operation } from '../../../journal/operations.js';
import type { Session } from '../../../remote/session.js';
import { InFlight, type OplogRow } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import type { Shipping } from '../write/settling.js';
import { relocate } from './relocation.js';
import { Settlement, type SettlingParts, type Steps } from './settlement.js';
import { Slices } from './slices.js';

const MAX_SURVEYS = 3;

export interface RoundListener {
  surveying(): void;
  /** Whether the server has changed a set, or taken a name, since `surveying`. */
  isOutdated(): boolean;
  /** Runs work in which the records that are merged are the round's own. */
  revising(work: () => void): void;
}

export class Round {
  /** Operations with a higher id were made during the round, and may be shipped meanwhile. */
  readonly #lastId: number;
  /** An operation that has taken effect without an outcome, and is only to be repeated. */
  #appliedId: number | undefined;
  #settlement: Settlement | undefined;
  #hasChanged = false;

  constructor(
    private readonly context: Context,
    private readonly parts: SettlingParts,
    private readonly session: Session,
    private readonly shipping: Shipping,
    private readonly listener: RoundListener,
  ) {
    this.#lastId = context.store.oplog.lastId;
  }

  notePage(page: Page): void {
    this.#settlement?.remote.survey.notePage(page);
  }

  noteApplied(operation: Operation): void {
    this.#settlement?.remote.survey.noteApplied(operation);
  }

  noteHeld(entry: Entry): void {
    this.shipping.holdSet(entry);
  }

  /** Resolves to whether any work has been changed. */
  async run(): Promise<boolean> {
    const { store } = this.context;
    const { acknowledged } = store.header.fields;
    const settlement = await this.#learn();
    await this.#untilDurable(settlement, acknowledged);
    const hasDeferred = await this.#reviseSlices(settlement);
    const steps = { files: hasDeferred, folders: hasDeferred || settlement.concernsFolders };
    if (steps.folders) await this.shipping.pause();
    if (steps.folders && this.session.isOpen) this.#revise(settlement, this.#rows(true), steps);
    return this.#hasChanged;
  }

  /** The survey is made again if it corrects what it started from, or if the server changes a set meanwhile. */
  async #learn(): Promise<Settlement> {
    const { lastSent } = this.context.store.header.fields;
    let settlement = await this.#survey();
    this.#appliedId = settlement.findApplied(lastSent);
    if (this.#appliedId !== undefined) settlement = await this.#survey();
    if (await relocate(this.context, this.parts.merger, this.session, settlement)) settlement = await this.#survey();
    for (let surveys = 1; ; surveys++) {
      await settlement.learnContent();
      if (!this.listener.isOutdated() || surveys === MAX_SURVEYS) return settlement;
      settlement = await this.#survey();
    }
  }

  async #survey(): Promise<Settlement> {
    this.listener.surveying();
    this.context.store.storeStaged();
    const settlement = (this.#settlement = new Settlement(this.context, this.parts, this.session, this.#rows(false)));
    await settlement.learnObjects();
    return settlement;
  }

  *#rows(withLater: boolean): Generator<OplogRow> {
    for (const row of this.context.store.oplog.all())
      if (row.id !== this.#appliedId && (withLater || row.id <= this.#lastId || changesNothing(row.operation)))
        yield row;
  }

  /** After a power cut on the server, unflushed operations are repeated on their nodes, which must be as they were. */
  async #untilDurable({ local }: Settlement, acknowledged: number): Promise<void> {
    const { store, link } = this.context;
    const folders = new Set([...local.names.values()].map(({ entry }) => entry.folder));
    const isConcerned = (ino: number): boolean => folders.has(ino) || store.oplog.index.countOnNode(ino) > 0;
    const isInTheWay = (): boolean =>
      store.unflushed
        .all()
        .some(({ sequence, operation }) => sequence <= acknowledged && nodesOf(operation).some(isConcerned));
    await link.changed.until(() => link.session !== this.session || !isInTheWay());
  }

  /** Resolves to true if programs have built on some operations meanwhile, which have then been left out. */
  async #reviseSlices(settlement: Settlement): Promise<boolean> {
    const { store, clock } = this.context;
    const { oplog } = store;
    const current = (ids: number[]): OplogRow[] => ids.flatMap((id) => oplog.get(id) ?? []);
    const known = new Set(settlement.local.rows.map(({ id }) => id));
    // An operation may have been rewritten since the survey, and a node that it named then may be gone.
    const slices = new Slices(store, current([...known]));
    let hasMetInFlight = false;
    for (let seenId = this.#lastId; ; seenId = oplog.lastId) {
      await sleep(clock, 0);
      if (!this.session.isOpen) return false;
      for (const row of oplog.all(seenId)) if (!known.has(row.id)) slices.noteLater(row);
      const ids = slices.next();
      if (ids.length === 0) return slices.hasDeferred || hasMetInFlight;
      if (!this.#tryToReviseSlice(settlement, current(ids))) hasMetInFlight = true;
    }
  }

  /**
   * Slices and shipping judge by names, which can change during the round. Returns false, with nothing changed, if the
   * slice turns out to concern an operation in flight.
   */
  #tryToReviseSlice(settlement: Settlement, rows: OplogRow[]): boolean {
    try {
      this.context.store.oplog.sparingShipped(() => this.#revise(settlement, rows, { files: true, folders: false }));
      return true;
    } catch (error) {
      if (error instanceof InFlight) return false;
      throw error;
    }
  }

  #revise(settlement: Settlement, rows: Iterable<OplogRow>, steps: Steps): void {
    const { shipping } = this;
    this.listener.revising(() => {
      const { appended, hasChanged } = this.context.store.transaction(() =>
        settlement.revise(rows, steps, () => shipping.unship()),
      );
      shipping.defer(appended);
      this.#hasChanged ||= hasChanged;
    });
  }
}

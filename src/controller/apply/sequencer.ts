/**
 * Applies the batches of one cache's session, so that each operation takes effect once, and in order.
 *
 * - An operation whose sequence number has been dealt with is skipped, so a cache may ship it again.
 * - An operation's outcome, its journal records and the cache's `applied` number commit together.
 * - After a refusal, the rest of the batch is ignored, and so is every batch until one acknowledges the refusal.
 * - After an unexpected error, no further operation of the session is applied.
 */
import { FsError, hasCode, isDefinitive, toFsError } from '../../base/errors.js';
import { type Condition, NO_CONDITION } from '../../journal/conditions.js';
import { NO_DELTA, type WriteDelta } from '../../journal/delta-writes.js';
import { mayBeginExchange } from '../../journal/exchanges.js';
import { type Batch, changesNothing, type Outcome, type Shipment, UNKNOWN_STAMP } from '../../journal/operations.js';
import { Applier, type Creation, Refused } from './applier.js';
import { ChainBuffer } from './chain-buffer.js';
import { confirm } from '../durability/confirmation.js';
import { type Context, sessionEnded } from '../context.js';
import { Editor } from './editor.js';
import { type Exchange, joinExchange } from './exchanger.js';
import { decodeIntent, type Work } from './intent.js';
import { Rebuilder } from './rebuilder.js';
import { KEYLESS, type Peer } from '../peer.js';
import type { KnownCache } from '../state/caches.js';

interface Step {
  shipment: Shipment;
  delta: WriteDelta;
  condition: Condition;
  /** The exchange that this step and the next two make up. */
  exchange: Exchange | undefined;
}

export interface BatchTerms {
  /**
   * The changes are on disk before any cache receives their records. Strict caches must never read another's write that a
   * power cut could undo.
   */
  mustFlush: boolean;
  /** False for a strict cache. Its leases can pass on at any moment, and the next holder must find its writes finished. */
  maySuspend: boolean;
}

function refusalOf(error: unknown, sequence: number): Outcome {
  if (error instanceof Refused) return { kind: 'refused', sequence, reason: error.reason, errno: 0 };
  if (!isDefinitive(error)) throw error;
  return { kind: 'refused', sequence, reason: 'denied', errno: toFsError(error).errno };
}

export class Sequencer {
  readonly #context: Context;
  readonly #editor: Editor;
  readonly #rebuilder: Rebuilder;
  readonly #chain: ChainBuffer;
  readonly #cache: number;
  readonly #creations = new Map<number, Creation>();
  #isStopped = false;
  /** The stamp of the batch being applied. It is unknown during recovery, since an intent does not record it. */
  #stamp = UNKNOWN_STAMP;

  /** Call it within a job. */
  constructor(context: Context, cache: number, peer: Peer) {
    this.#context = context;
    this.#editor = new Editor(context, cache, peer);
    this.#rebuilder = new Rebuilder(context, cache, ({ node, id }) => id || (this.#creations.get(node)?.id ?? 0));
    this.#chain = new ChainBuffer(context);
    this.#cache = cache;
    for (const outcome of context.state.caches.outcomes(cache, 0)) this.#rememberCreation(outcome);
  }

  /** Recovers the operations that a crash or an unreachable tree interrupted. Call it in a job that runs alone. */
  static async recover(context: Context): Promise<void> {
    const { state, durability, locator } = context;
    for (const cache of state.caches.withIntent()) {
      const intent = decodeIntent(cache.intent);
      // A changed verifier may mean a power cut, after which the intent can be long outdated. A cache that holds a token
      // then runs its own recovery.
      if (cache.token === '' || cache.verifier === durability.verifier) {
        const sequencer = new Sequencer(context, cache.number, KEYLESS);
        const applier = sequencer.#applierFor({ ...intent.shipment, isExchange: intent.isExchange });
        const creation = await applier.recover(intent).catch((error: unknown) => {
          if (!isDefinitive(error)) throw error;
          context.log.warn({ err: error }, 'could not recover the operation that a crash interrupted');
        });
        if (creation || applier.hasExchanged) sequencer.#recordOutcome(applier, intent.shipment, creation ?? undefined);
        locator.closeAll();
      }
      state.caches.setIntent(cache.number, null);
    }
  }

  /** No further operation is applied, even of a batch that has begun. */
  stop(): void {
    this.#isStopped = true;
    this.#rebuilder.close();
    this.#chain.close();
  }

  /** Present while a chain is being applied, which `stop` would tear. */
  get applyingChain(): Promise<unknown> | undefined {
    return this.#chain.applying;
  }

  async accept(batch: Batch, stamp: number, terms: BatchTerms): Promise<void> {
    try {
      await this.#chain.accept(batch, stamp, (each, itsStamp) => this.#applyBatch(each, itsStamp, terms));
    } catch (error) {
      // Later batches are already in flight, and must not be applied after a gap.
      this.stop();
      throw error;
    }
  }

  async #applyBatch(batch: Batch, stamp: number, terms: BatchTerms): Promise<void> {
    const { jobs, durability } = this.#context;
    const { acknowledged, shipments, deltas = [], conditions = [] } = batch;
    this.#stamp = stamp;
    const steps = shipments.map((shipment, index) => ({
      shipment,
      delta: deltas[index] ?? NO_DELTA,
      condition: conditions[index] ?? NO_CONDITION,
      exchange: mayBeginExchange(shipment.operation) ? joinExchange(shipments.slice(index, index + 3)) : undefined,
    }));
    let next = 0;
    // The steps up to the next slow one share a job. That one runs outside it, so that other jobs go on meanwhile.
    const applySome = async (): Promise<Step | 'halted' | undefined> => {
      if (this.#acknowledge(acknowledged)) return 'halted';
      if (terms.mustFlush) durability.flushBeforeReply();
      for (let step = steps[next]; step && !jobs.wasSuspended; step = steps[++next]) {
        if (this.#isSlow(step)) return step;
        if (!(await this.#apply(step))) return 'halted';
      }
      return undefined;
    };
    do {
      const slow = await (terms.maySuspend ? jobs.runEditing(this.#cache, applySome) : jobs.run(applySome));
      if (slow === 'halted') return;
      if (!slow) continue;
      if (slow.delta.kind === 'keepBasis') {
        await this.#rebuilder.keepBasis(slow.shipment, slow.delta.length);
        slow.delta = NO_DELTA;
      } else if (await this.#sync(slow.shipment)) next++;
      else return;
    } while (next < steps.length);
  }

  #isSlow({ shipment, delta }: Step): boolean {
    if (shipment.operation.kind === 'sync') return true;
    return delta.kind === 'keepBasis' && !this.#editor.isReadOnly && shipment.sequence > this.#requireCache().applied;
  }

  /**
   * Discards the outcomes that the cache has stored. Returns true if the batch must be ignored, because the cache
   * shipped it before it had received a refusal.
   */
  #acknowledge(acknowledged: number): boolean {
    const cache = confirm(this.#context, this.#requireCache());
    if (acknowledged > cache.acknowledged) {
      this.#context.state.caches.save({ ...cache, acknowledged });
      this.#context.state.caches.discardOutcomes(this.#cache, acknowledged);
      for (const [node, { sequence }] of this.#creations) if (sequence <= acknowledged) this.#creations.delete(node);
    }
    return cache.refused > acknowledged;
  }

  /** Resolves to false after a refusal. */
  async #apply({ shipment, delta, condition, exchange }: Step): Promise<boolean> {
    if (shipment.sequence <= this.#requireCache().applied) return true;
    const { outside, locator, durability } = this.#context;
    await outside.settle();
    const isExchanged = exchange && (await this.#exchange(exchange, shipment.sequence));
    if (isExchanged !== undefined) return isExchanged;
    this.#applierFor(shipment).checkUnclaimed();
    const plain = await this.#rebuilder.plainShipment(shipment, delta);
    const applier = this.#applierFor(plain ?? shipment);
    if ('copies' in delta) await this.#catchUp();
    if (await applier.flushBase()) await this.#catchUp();
    const outcome = plain
      ? await this.#rebuilder
          .withShortcut(plain, delta, (shortcut) => applier.apply(condition, shortcut))
          .catch((error: unknown) => refusalOf(error, shipment.sequence))
      : refusalOf(new Refused('mismatch'), shipment.sequence);
    if (outcome?.kind === 'refused') locator.closeAll();
    else locator.closeUnwatched(applier.unnamedIds());
    // The bases may be what has filled the disk.
    if (outcome?.kind === 'refused' && outcome.reason === 'denied') this.#rebuilder.dropBases();
    if (outcome?.kind === 'refused' && hasCode(FsError.fromErrno(outcome.errno), 'ENOSPC', 'EDQUOT'))
      await this.#context.retained.releaseRemoved();
    // The cache rewrites its oplog after a refusal or a merged folder, and cannot repeat a copy. So these operations,
    // and all before them, must be durable before the cache learns the outcome.
    if (shipment.operation.kind === 'copy' || outcome?.kind === 'refused' || outcome?.merged)
      durability.flushBeforeReply();
    return this.#recordOutcome(applier, shipment, outcome);
  }

  /**
   * A success counts for all three renames, and a refusal for the first, whose number is `sequence`. Resolves to
   * undefined if they must be applied one by one.
   */
  async #exchange({ work, interim }: Exchange, sequence: number): Promise<boolean | undefined> {
    const { locator, durability } = this.#context;
    const applier = this.#applierFor(work);
    applier.checkUnclaimed();
    if (await applier.flushBase()) await this.#catchUp();
    const result = await applier.exchange(interim).catch((error: unknown) => refusalOf(error, sequence));
    locator.closeAll();
    if (result === true) return this.#recordOutcome(applier, work, undefined);
    if (result === false) return void (await this.#catchUp());
    durability.flushBeforeReply();
    return this.#recordOutcome(applier, { ...work, sequence }, result);
  }

  /** After a wait, in which the session may have ended and programs may have made edits. */
  async #catchUp(): Promise<void> {
    const { jobs, locator, outside } = this.#context;
    this.#requireCache();
    // Other jobs may have settled the events that would have closed a folder that has moved.
    if (jobs.wasSuspended) locator.closeAll();
    await outside.settle();
  }

  async #sync(shipment: Shipment): Promise<boolean> {
    await this.#context.jobs.checkRoot();
    const outcome = await this.#context.durability
      .sync()
      .catch((error: unknown) => refusalOf(toFsError(error), shipment.sequence));
    const checkSettled = this.#context.outside.newSettledCheck();
    return this.#context.jobs.run(() => {
      if (shipment.sequence <= this.#requireCache().applied) return true;
      checkSettled();
      return this.#recordOutcome(this.#applierFor(shipment), shipment, outcome ?? undefined);
    });
  }

  /** Stores the outcome and the cache's progress, and clears the intent. Returns false after a refusal. */
  #recordOutcome(applier: Applier, { sequence, operation }: Shipment, outcome: Outcome | undefined): boolean {
    const { state, durability } = this.#context;
    const cache = state.caches.get(this.#cache) as KnownCache;
    const refused = outcome?.kind === 'refused';
    if (outcome) state.caches.addOutcome(this.#cache, outcome);
    if (outcome) this.#rememberCreation(outcome);
    applier.echo();
    const isDurable = changesNothing(operation) && cache.durable === cache.applied;
    state.caches.save({
      ...cache,
      applied: sequence,
      durable: isDurable ? sequence : cache.durable,
      refused: refused ? sequence : cache.refused,
      stamp: this.#stamp,
      intent: null,
    });
    if (!isDurable) durability.flushSoon();
    return !refused;
  }

  #rememberCreation(outcome: Outcome): void {
    if (outcome.kind === 'created') this.#creations.set(outcome.node, outcome);
  }

  /** The cache's row. Throws if the session has ended or the cache has been forgotten. */
  #requireCache(): KnownCache {
    const cache = this.#context.state.caches.get(this.#cache);
    if (!cache || this.#isStopped) throw sessionEnded();
    return cache;
  }

  #applierFor(shipment: Work): Applier {
    return new Applier(this.#context, this.#editor, this.#cache, shipment, this.#creations);
  }
}

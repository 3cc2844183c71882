import { isDefinitive, toFsError } from '../../base/errors.js';
import { type Batch, changesNothing, type Outcome, type Shipment, UNKNOWN_STAMP } from '../../journal/operations.js';
import { Applier, type Creation, Refused } from './applier.js';
import { confirm } from '../durability/confirmation.js';
import { type Context, sessionEnded } from '../context.js';
import { Editor } from './editor.js';
import { unfinishedIntent } from './intent.js';
import { KEYLESS, type Peer } from '../peer.js';
import type { KnownCache } from '../state/caches.js';

function refusalOf(error: unknown, sequence: number): Outcome {
  if (error instanceof Refused) return { kind: 'refused', sequence, reason: error.reason, errno: 0 };
  if (!isDefinitive(error)) throw error;
  return { kind: 'refused', sequence, reason: 'denied', errno: toFsError(error).errno };
}

/** Takes in one cache's batches, so that each operation has its effect once, and in order. */
export class Sequencer {
  readonly #context: Context;
  readonly #editor: Editor;
  readonly #cache: number;
  readonly #creations = new Map<number, Creation>();
  #isStopped = false;
  /** That of the batch being applied. An intent does not record it. */
  #stamp = UNKNOWN_STAMP;

  /** Call it within a job. */
  constructor(context: Context, cache: number, peer: Peer) {
    this.#context = context;
    this.#editor = new Editor(context, cache, peer);
    this.#cache = cache;
    for (const outcome of context.state.caches.outcomes(cache, 0)) this.#rememberCreation(outcome);
  }

  /** Settles the operation that was running when the last controller died, if one was. */
  static async recover(context: Context): Promise<void> {
    const intent = unfinishedIntent(context);
    const cache = intent && context.state.caches.get(intent.cache);
    // After a power cut the intent may be long outdated, and a cache that holds a token recovers by itself.
    const isLeftToCache = cache && cache.token !== '' && cache.verifier !== context.durability.verifier;
    if (intent && cache && !isLeftToCache) {
      const sequencer = new Sequencer(context, intent.cache, KEYLESS);
      const applier = sequencer.#applierFor(intent.shipment);
      const creation = await applier.recover(intent).catch((error: unknown) => {
        if (!isDefinitive(error)) throw error;
        context.log.warn({ err: error }, 'could not recover the operation that a crash interrupted');
      });
      if (creation) sequencer.#recordOutcome(applier, intent.shipment, creation);
    }
    context.state.setIntent(undefined);
  }

  /** No further operation is applied, even of a batch that has begun. */
  stop(): void {
    this.#isStopped = true;
  }

  /** With `flush`, nobody hears of the batch before it is on the disk. */
  async accept({ acknowledged, shipments }: Batch, stamp: number, flush: boolean): Promise<void> {
    this.#stamp = stamp;
    try {
      let next = 0;
      do {
        const halted = await this.#context.jobs.run(async () => {
          if (this.#acknowledge(acknowledged)) return true;
          if (flush) this.#context.durability.flushBeforeReply();
          for (
            let shipment = shipments[next];
            shipment && shipment.operation.kind !== 'sync';
            shipment = shipments[++next]
          ) {
            if (!(await this.#apply(shipment))) return true;
          }
          return false;
        });
        const sync = shipments[next++];
        if (halted || (sync && !(await this.#sync(sync)))) return;
      } while (next < shipments.length);
    } catch (error) {
      // Later batches are already on their way, and must not be applied without this one.
      this.stop();
      throw error;
    }
  }

  /** Returns true if the cache had not heard of a refusal when it sent the batch. */
  #acknowledge(acknowledged: number): boolean {
    const cache = confirm(this.#context, this.#requireCache());
    if (acknowledged > cache.acknowledged) {
      this.#context.state.caches.save({ ...cache, acknowledged });
      this.#context.state.caches.discardOutcomes(this.#cache, acknowledged);
      for (const [node, { sequence }] of this.#creations) if (sequence <= acknowledged) this.#creations.delete(node);
    }
    return cache.refused > acknowledged;
  }

  async #apply(shipment: Shipment): Promise<boolean> {
    if (shipment.sequence <= this.#requireCache().applied) return true;
    const { outside, locator, durability } = this.#context;
    const applier = this.#applierFor(shipment);
    await outside.settle();
    if (await applier.flushBase()) {
      // A flush takes time, in which the session may have ended and programs may have made edits.
      this.#requireCache();
      await outside.settle();
    }
    const outcome = await applier.apply().catch((error: unknown) => refusalOf(error, shipment.sequence));
    locator.closeAll();
    // The cache rewrites its log after these, or could not repeat them, so nothing before them may stay in doubt.
    if (shipment.operation.kind === 'copy' || outcome?.kind === 'refused' || outcome?.merged)
      durability.flushBeforeReply();
    return this.#recordOutcome(applier, shipment, outcome);
  }

  async #sync(shipment: Shipment): Promise<boolean> {
    await this.#context.jobs.checkRoot();
    const outcome = await this.#context.durability
      .sync()
      .catch((error: unknown) => refusalOf(toFsError(error), shipment.sequence));
    return this.#context.jobs.run(
      () =>
        shipment.sequence <= this.#requireCache().applied ||
        this.#recordOutcome(this.#applierFor(shipment), shipment, outcome ?? undefined),
    );
  }

  /** Returns false after a refusal. */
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
    });
    if (!isDurable) durability.flushSoon();
    state.setIntent(undefined);
    return !refused;
  }

  #rememberCreation(outcome: Outcome): void {
    if (outcome.kind === 'created') this.#creations.set(outcome.node, outcome);
  }

  #requireCache(): KnownCache {
    const cache = this.#context.state.caches.get(this.#cache);
    if (!cache || this.#isStopped) throw sessionEnded();
    return cache;
  }

  #applierFor(shipment: Shipment): Applier {
    return new Applier(this.#context, this.#editor, this.#cache, shipment, this.#creations);
  }
}

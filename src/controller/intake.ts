import { isAnswer, toFsError } from '../base/errors.js';
import type { Batch, Outcome, Shipment } from '../journal/operations.js';
import { Applier, type Creation, Refused } from './applier.js';
import { type Core, sessionEnded } from './core.js';
import type { Durability } from './durability.js';
import { Editor } from './editor.js';
import { unfinishedIntent } from './intent.js';
import { KEYLESS, type Peer } from './peer.js';
import type { KnownCache } from './state-caches.js';

function refusalOf(error: unknown, sequence: number): Outcome {
  if (error instanceof Refused) return { kind: 'refused', sequence, reason: error.reason, errno: 0 };
  if (!isAnswer(error)) throw error;
  return { kind: 'refused', sequence, reason: 'denied', errno: toFsError(error).errno };
}

/** Takes in one cache's batches, so that each operation has its effect once, and in order. */
export class Intake {
  readonly #core: Core;
  readonly #durability: Durability;
  readonly #editor: Editor;
  readonly #cache: number;
  readonly #creations = new Map<number, Creation>();
  #stopped = false;

  /** Call it within a job of the core. */
  constructor(core: Core, durability: Durability, cache: number, peer: Peer) {
    this.#core = core;
    this.#durability = durability;
    this.#editor = new Editor(core, durability, cache, peer);
    this.#cache = cache;
    for (const outcome of core.state.caches.outcomes(cache, 0)) this.#remember(outcome);
  }

  /** Settles the operation that was running when the last controller died, if one was. */
  static async recover(core: Core, durability: Durability): Promise<void> {
    const intent = unfinishedIntent(core);
    if (intent && core.state.caches.get(intent.cache)) {
      const intake = new Intake(core, durability, intent.cache, KEYLESS);
      const applier = intake.#applierFor(intent.shipment);
      const creation = await applier.recover(intent).catch((error: unknown) => {
        if (!isAnswer(error)) throw error;
        core.log.warn({ err: error }, 'could not look into the operation that was cut short');
      });
      if (creation) intake.#conclude(applier, intent.shipment, creation);
    }
    core.state.intent = undefined;
  }

  /** No further operation is applied, even of a batch that has begun. */
  stop(): void {
    this.#stopped = true;
  }

  async accept({ acknowledged, shipments }: Batch): Promise<void> {
    try {
      let next = 0;
      do {
        const halted = await this.#core.run(async () => {
          if (this.#acknowledge(acknowledged)) return true;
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
    const cache = this.#progress();
    if (acknowledged > cache.acknowledged) {
      this.#core.state.caches.save({ ...cache, acknowledged });
      this.#core.state.caches.discardOutcomes(this.#cache, acknowledged);
      for (const [node, { sequence }] of this.#creations) if (sequence <= acknowledged) this.#creations.delete(node);
    }
    return cache.refused > acknowledged;
  }

  async #apply(shipment: Shipment): Promise<boolean> {
    if (shipment.sequence <= this.#progress().applied) return true;
    const { outside, locator } = this.#core;
    await outside.settle();
    const applier = this.#applierFor(shipment);
    const outcome = await applier.apply().catch((error: unknown) => refusalOf(error, shipment.sequence));
    locator.closeAll();
    return this.#conclude(applier, shipment, outcome);
  }

  async #sync(shipment: Shipment): Promise<boolean> {
    const outcome = await this.#durability
      .sync()
      .catch((error: unknown) => refusalOf(toFsError(error), shipment.sequence));
    return this.#core.run(
      () =>
        shipment.sequence <= this.#progress().applied ||
        this.#conclude(this.#applierFor(shipment), shipment, outcome ?? undefined),
    );
  }

  /** Returns false after a refusal. */
  #conclude(applier: Applier, { sequence }: Shipment, outcome: Outcome | undefined): boolean {
    const { state } = this.#core;
    const cache = state.caches.get(this.#cache) as KnownCache;
    const refused = outcome?.kind === 'refused';
    if (outcome) state.caches.addOutcome(this.#cache, outcome);
    if (outcome) this.#remember(outcome);
    applier.echo();
    state.caches.save({ ...cache, applied: sequence, refused: refused ? sequence : cache.refused });
    state.intent = undefined;
    return !refused;
  }

  #remember(outcome: Outcome): void {
    if (outcome.kind === 'created') this.#creations.set(outcome.node, outcome);
  }

  #progress(): KnownCache {
    const cache = this.#core.state.caches.get(this.#cache);
    if (!cache || this.#stopped) throw sessionEnded();
    return cache;
  }

  #applierFor(shipment: Shipment): Applier {
    return new Applier(this.#core, this.#editor, this.#cache, shipment, this.#creations);
  }
}

/**
 * The tree and the state cannot commit together. So the state commits before each change to the tree, naming the
 * operation that is about to run: after a crash, that one alone is in doubt.
 */
import { NO_BYTES } from '../base/bytes.js';
import { decode, encode, i64, struct, u53, type ValueOf } from '../base/layout.js';
import { type Shipment, shipmentLayout } from '../journal/operations.js';
import type { Core } from './core.js';

const intentLayout = struct({ cache: u53, startedAt: i64, shipment: shipmentLayout });

export function recordIntent({ state, clock }: Core, cache: number, shipment: Shipment): void {
  state.intent = encode(intentLayout, { cache, startedAt: clock.stamp(), shipment: { ...shipment, data: NO_BYTES } });
  state.commit();
  state.begin();
}

export function unfinishedIntent({ state }: Core): ValueOf<typeof intentLayout> | undefined {
  return state.intent && decode(intentLayout, state.intent);
}

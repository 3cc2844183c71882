/**
 * Moves a cache's row to the current write verifier and to its new token. A cache that starts afresh gets the verifier
 * only once it has shown that it stored its welcome.
 */
import type { KnownCache } from '../state/caches.js';
import type { ControllerState } from '../state/state.js';
import type { Durability } from './durability.js';

interface Dependencies {
  state: ControllerState;
  durability: Durability;
}

/**
 * Stored as the verifier of a cache that starts afresh, until `confirm`. It equals no real verifier, so the cache's
 * durable mark does not move, and a cache that missed its welcome is still told to recover at its next handshake.
 */
export const UNCONFIRMED_VERIFIER = '?';

/** Returns the cache's row under the current verifier. The caller saves it. */
export function resume({ durability }: Dependencies, known: KnownCache): KnownCache {
  const { verifier } = durability;
  // If the verifier has changed, a cache gets here only with no operation in doubt, so all that was applied is durable.
  return { ...known, verifier, durable: known.verifier === verifier ? known.durable : known.applied };
}

/**
 * Makes the token that was last offered the cache's only valid one. Call it for a request that shows that the cache has
 * stored its welcome, and after which no other copy of the cache could continue the journal.
 */
export function confirm(context: Dependencies, known: KnownCache): KnownCache {
  if (known.nextToken === '') return known;
  const confirmed = {
    ...(known.verifier === UNCONFIRMED_VERIFIER ? resume(context, known) : known),
    token: known.nextToken,
    nextToken: '',
  };
  context.state.caches.save(confirmed);
  return confirmed;
}

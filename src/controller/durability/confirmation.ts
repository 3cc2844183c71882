/** Ties a cache's row to the present write verifier, once the cache is known to have stored its welcome. */
import type { KnownCache } from '../state/caches.js';
import type { ControllerState } from '../state/state.js';
import type { Durability } from './durability.js';

interface Dependencies {
  state: ControllerState;
  durability: Durability;
}

/** In place of a verifier, until a cache that starts afresh has heard so. It keeps the durable mark from moving. */
export const UNCONFIRMED_VERIFIER = '?';

export function resume({ durability }: Dependencies, known: KnownCache): KnownCache {
  const { verifier } = durability;
  // Under another verifier, a cache goes on only if it has nothing to send again.
  return { ...known, verifier, durable: known.verifier === verifier ? known.durable : known.applied };
}

/** For a request that shows that the cache has stored its welcome, and that no other copy of it could go on from. */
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

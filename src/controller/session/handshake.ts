/**
 * The decisions of the handshake. From a cache's hello and preamble, there are three results:
 *
 * - The cache continues its journal, if the journal has every change since its position, both sides agree on its
 *   sequence numbers, and none of its operations is in doubt.
 * - The cache starts afresh and resyncs, if any of that fails or the controller does not know it.
 * - The cache has diverged, if another copy of it has used its UUID. Each handshake offers a new token, which the next
 *   must present, so that only one copy can continue.
 *
 * Call these functions within a job.
 */
import { v4 as randomUuid } from 'uuid';
import { FsError } from '../../base/errors.js';
import type { Hello, Preamble, Terms } from '../../journal/messages.js';
import { resume, UNCONFIRMED_VERIFIER } from '../durability/confirmation.js';
import { type Context, rootOf } from '../context.js';
import type { KnownCache } from '../state/caches.js';

const MAX_CACHES = 10_000;
const MAX_CACHES_PER_KEY = 256;
const MAX_HOST_LENGTH = 64;

/** Another copy of the cache has used its UUID, so the copy that is connecting must take a new one. */
export class Diverged extends FsError {
  constructor(readonly durable: number) {
    super('ESTALE', 'another copy of this cache has used its journal');
  }
}

export interface Greeting {
  uuid: string;
  keyId: string;
  hello: Hello;
  /** Absent for a cache of an older release, which knows neither tokens nor durable marks. */
  preamble: Preamble | undefined;
}

/** Other caches show the name to their users, so it is cut down to visible ASCII. */
export const hostOf = ({ preamble }: Greeting): string =>
  (preamble?.host ?? '').slice(0, MAX_HOST_LENGTH).replace(/[^!-~]/g, '?');

const holdsToken = (known: KnownCache, { token }: Preamble): boolean =>
  token === known.token || (token === known.nextToken && known.nextToken !== '');

export function checkNotDiverged({ state }: Context, known: KnownCache, { hello, preamble }: Greeting): void {
  if (!preamble) return;
  // If the controller's state has gone back in time, the tokens differ although the cache was not copied.
  const hasReached = state.hasReached(hello.journal, hello.maxSeenHead);
  // A cache that starts afresh moves its count of acknowledged operations only with the welcome, which may be lost.
  const lacksOutcomes = known.verifier !== UNCONFIRMED_VERIFIER && hello.acknowledged < known.acknowledged;
  const isBehind = lacksOutcomes || hello.lastSent < known.applied;
  if (!isBehind && (holdsToken(known, preamble) || !hasReached)) return;
  // Once the state has gone back or the other copy has resynced, the mark may count other operations than this copy's.
  throw new Diverged(hasReached && hello.offset >= known.since ? known.durable : 0);
}

/**
 * False if either side has gone back in time, a power cut may have undone some of the cache's operations, or the cache
 * gets another folder as its root.
 */
export function canContinue(context: Context, known: KnownCache, { hello, preamble }: Greeting): boolean {
  const { state, durability } = context;
  const inStep =
    known.acknowledged <= hello.acknowledged && hello.acknowledged <= known.applied && known.applied <= hello.lastSent;
  // An empty verifier is from a state format that had none, whose operations all count as durable.
  const isInDoubt =
    preamble !== undefined &&
    ![durability.verifier, ''].includes(known.verifier) &&
    hello.lastSent > Math.max(known.durable, preamble.durable);
  return (
    inStep &&
    known.root === rootOf(context) &&
    !isInDoubt &&
    hello.offset >= known.since &&
    state.canReplay(hello.journal, hello.offset, hello.maxSeenHead)
  );
}

/**
 * For a cache that starts afresh: whether it has applied operations that are not durable, and not in doubt either. It lets
 * go of those with the welcome, since their sequence numbers end there, so they must be flushed first.
 */
export function mayDropUnflushed({ durability }: Context, former: KnownCache | undefined, greeting: Greeting): boolean {
  const { hello, preamble } = greeting;
  const hasUnflushed = preamble !== undefined && preamble.durable < hello.acknowledged;
  return hasUnflushed && (former?.verifier ?? durability.verifier) === durability.verifier;
}

/** Adds the cache as a new one. `former` is its previous row, if any, which the caller has already deleted. */
export function startAfresh(context: Context, former: KnownCache | undefined, greeting: Greeting): KnownCache {
  const { uuid, keyId, hello, preamble } = greeting;
  const all = context.state.caches.all();
  const ofKey = keyId === '' ? [] : all.filter((cache) => cache.keyId === keyId);
  if (all.length >= MAX_CACHES || ofKey.length >= MAX_CACHES_PER_KEY) throw new FsError('EDQUOT', 'too many caches');
  const cache = context.state.caches.add(uuid, keyId, hello.lastSent, context.clock.now(), rootOf(context));
  if (!preamble) return resume(context, cache);
  // Without the token, either the state has gone back and its mark is no news, or this is a restored copy. The mark may then
  // have passed over the numbers of operations that the other copy had in doubt.
  const durable = former && holdsToken(former, preamble) ? Math.min(former.durable, hello.lastSent) : 0;
  return { ...cache, verifier: UNCONFIRMED_VERIFIER, durable };
}

/**
 * Returns the terms, with a new token, and the cache's row to save. The terms may be lost in transit, so the old token
 * stays valid until the cache shows that it has the new one.
 */
export function offerTerms(
  { state, durability, scope }: Context,
  former: KnownCache | undefined,
  cache: KnownCache,
  { hello, preamble }: Greeting,
): [KnownCache, Terms | undefined] {
  if (!preamble) return [cache, undefined];
  const terms: Terms = {
    kind: 'terms',
    token: randomUuid(),
    verifier: durability.verifier,
    crashes: state.exportRecord.crashes,
    durable: cache.durable,
    wentBack: former !== undefined && (former.applied < hello.acknowledged || former.verifier === UNCONFIRMED_VERIFIER),
    stamp: cache.stamp,
    volumeId: state.exportRecord.volumeId ?? '',
    // An acceptance is of the export's own root. A subfolder is the cache's for as long as the cache keeps its row.
    isRootAccepted: scope ? former?.number === cache.number : state.exportRecord.rootAccepted > 0,
  };
  return [{ ...cache, token: preamble.token, nextToken: terms.token }, terms];
}

import type { Context } from '../context.js';
import type { Peer } from '../peer.js';

/** What leases and locks need of the session of a strict cache. */
export interface StrictSession {
  readonly uuid: string;
  /** The cache's number in the controller's state. */
  readonly cache: number;
  readonly peer: Peer;
  /** The session's own, which may have a scope. */
  readonly context: Context;
  readonly isOver: boolean;
  /** Whether the cache continues its journal, so that the ids that it knows still hold. */
  readonly continues: boolean;
  /** Sends the cache a journal page, even if that carries only an offset. */
  sendPosition(): void;
}

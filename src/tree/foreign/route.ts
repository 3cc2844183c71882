import type { StyxClient } from '../../styx/client.js';

/** A call fails after this many changes of leader, since it may be what ends each connection. */
export const MAX_MOVES = 8;

/** Leads a ForeignServer to whichever member of a server group leads it. remote/group/leader-route.ts implements this. */
export interface Route {
  /** True for a limited time after a connection to a group's leader has ended. */
  readonly isMoving: boolean;
  /** Chooses the address to dial, and runs `attach`. While the route is moving, it goes on trying. */
  connect<T>(attach: () => Promise<T>): Promise<T>;
  /**
   * Throws if the new connection must not be used. Call `follow` once it is in use. `isController` is false if the server
   * may be of another kind.
   */
  check(client: StyxClient, isController: boolean): Promise<{ isLeader: boolean; follow(): void }>;
  stop(): void;
}

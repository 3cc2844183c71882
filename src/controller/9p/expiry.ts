import type { Cancel, Clock } from '../../base/clock.js';
import type { ServerConnection } from '../../styx/server/connection.js';
import type { Peer } from '../peer.js';

/** Timers stand still while the machine sleeps, and ignore a change of its clock. */
const EXPIRY_CHECK_MS = 2000;

/** Closes the connection when the peer's key expires. */
export function closeAtExpiry(connection: ServerConnection, { expiresMs }: Peer, clock: Clock): void {
  if (expiresMs === undefined) return;
  let cancel: Cancel | undefined;
  const check = (): void => {
    const leftMs = expiresMs - clock.now();
    if (leftMs > 0) cancel = clock.after(Math.min(leftMs, EXPIRY_CHECK_MS), check);
    else connection.close();
  };
  check();
  void connection.finished.then(() => cancel?.());
}

/** Reads the controller's clock file. */
import { malformed } from '../base/bytes.js';
import type { Clock } from '../base/clock.js';
import { CLOCK_FILE } from '../journal/control-tree.js';
import type { StyxClient } from '../styx/client.js';
import { LinuxOpen } from '../styx/constants.js';
import { openControlFile } from './control-file.js';

/** At some moment between two times of this machine, the server's clock showed `time`. */
export interface ClockSample {
  askedAt: bigint;
  time: bigint;
  answeredAt: bigint;
}

/** Takes one round trip. Resolves to undefined if the controller has no such file, or the connection ends. */
export async function readClock(client: StyxClient, clock: Clock): Promise<ClockSample | undefined> {
  const [fid, askedAt] = [client.newFid(), clock.stamp()];
  try {
    const [, data] = await Promise.all([
      openControlFile(client, fid, CLOCK_FILE, LinuxOpen.RDONLY),
      client.read(fid, 0, 32),
    ]);
    if (!/^\d{1,19}\n$/.test(data.toString())) throw malformed('the clock file holds no time');
    return { askedAt, time: BigInt(data.toString()), answeredAt: clock.stamp() };
  } catch {
    // The offset stays as it is. A broken connection shows in the other requests.
    return undefined;
  } finally {
    client.release(fid);
  }
}

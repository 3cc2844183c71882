/** The start and the end of a command that runs until it is stopped. */
import { messageOf } from '../base/errors.js';
import { tellSystemdReady } from '../host/systemd.js';
import { warn } from './output.js';

/** Tells systemd, if it started this process, that the service is ready. A failure is only a warning. */
export async function announceReady(): Promise<void> {
  await tellSystemdReady().catch((error: unknown) =>
    warn(`cannot tell systemd that this has started: ${messageOf(error)}`),
  );
}

/** Resolves at the first SIGINT, SIGTERM or SIGHUP. The same signal again ends the process at once. */
export function untilStopSignal(): Promise<void> {
  return new Promise((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, () => resolve());
  });
}

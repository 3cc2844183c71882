/** What the commands share for writing to the terminal. */
import { showText } from '../base/text.js';
import { counted, showSize } from '../base/units.js';
import type { ProgressListener } from '../host/calls.js';
import type { UnsentSummary } from '../mount/unsent.js';
import { TransferMeter } from './transfer-meter.js';

export function say(line: string): void {
  process.stdout.write(`${line}\n`);
}

/** Writes exactly one line to standard error: line breaks in the message are escaped. */
export function warn(message: string): void {
  process.stderr.write(`jcfs: ${showText(message)}\n`);
}

/** The lines that tell the user what an unmount left behind, if anything. */
export function describeUnsent({
  pendingOps,
  pendingBytes,
  conflicts,
  reason = 'the server refused them',
}: UnsentSummary): string[] {
  const unsent = `${counted(pendingOps, 'change')} (${showSize(pendingBytes)}) left pending: ${reason}. The next mount sends them`;
  return [
    ...(pendingOps > 0 ? [unsent] : []),
    ...(conflicts > 0 ? [`${counted(conflicts, 'conflict')} left to resolve`] : []),
  ];
}

const BAR_DELAY_MS = 300;

/** Shows a progress bar, if standard error is a terminal and the work takes longer than BAR_DELAY_MS. */
export async function withProgress<T>(title: string, work: (show: ProgressListener) => Promise<T>): Promise<T> {
  if (!process.stderr.isTTY) return work(() => undefined);
  const { SingleBar } = await import('cli-progress');
  const bar = new SingleBar({
    format: `${title} [{bar}] {percentage}%  {details}`,
    clearOnComplete: true,
    barsize: 15,
  });
  const meter = new TransferMeter();
  const dueMs = Date.now() + BAR_DELAY_MS;
  try {
    return await work(({ doneBytes, totalBytes }) => {
      const payload = { details: meter.describe({ doneBytes, totalBytes }, performance.now()) };
      if (Date.now() < dueMs || totalBytes === 0) return;
      if (!bar.isActive) bar.start(totalBytes, doneBytes, payload);
      bar.setTotal(totalBytes);
      bar.update(doneBytes, payload);
    });
  } finally {
    bar.stop();
  }
}

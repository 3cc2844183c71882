import { join } from 'node:path';
import { type Name, nameFromText, showName } from '../base/names.js';
import { showSize } from '../base/units.js';

export function say(line: string): void {
  process.stdout.write(`${line}\n`);
}

/** One line, whatever the message holds. */
export function warn(message: string): void {
  process.stderr.write(`jcfs: ${showText(message)}\n`);
}

export const showText = (text: string): string => showName(nameFromText(text));

/** For a shell. */
export const quote = (text: string): string => (/^[\w./@-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`);

export const showPath = (mountpoint: string, path: Name): string => join(showText(mountpoint), showName(path));

export interface Progress {
  doneBytes: number;
  totalBytes: number;
}

const BAR_DELAY_MS = 300;

/** Shows a bar on a terminal, if the work takes long enough to need one. */
export async function withProgress<T>(
  title: string,
  work: (show: (progress: Progress) => void) => Promise<T>,
): Promise<T> {
  if (!process.stderr.isTTY) return work(() => undefined);
  const { SingleBar } = await import('cli-progress');
  const bar = new SingleBar({ format: `${title} [{bar}] {percentage}%  {sizes}`, clearOnComplete: true, barsize: 30 });
  const dueMs = Date.now() + BAR_DELAY_MS;
  try {
    return await work(({ doneBytes, totalBytes }) => {
      if (Date.now() < dueMs || totalBytes === 0) return;
      const payload = { sizes: `${showSize(doneBytes)} of ${showSize(totalBytes)}` };
      if (!bar.isActive) bar.start(totalBytes, doneBytes, payload);
      bar.setTotal(totalBytes);
      bar.update(doneBytes, payload);
    });
  } finally {
    bar.stop();
  }
}

import { createHash } from 'node:crypto';
import { MiB } from '../base/bytes.js';
import { type Clock, sleep } from '../base/clock.js';
import { unless } from '../base/errors.js';
import type { TreeFile } from '../tree/tree.js';

/** Closes the file. Resolves to an empty string if the disk cannot read it. */
export async function hashFile(file: Pick<TreeFile, 'read' | 'close'>, clock: Clock): Promise<string> {
  const hash = createHash('sha256');
  try {
    for (let offset = 0; ; offset += MiB) {
      const data = await unless(['EIO'], file.read(offset, MiB));
      if (!data) return '';
      hash.update(data);
      await sleep(clock, 0);
      if (data.length < MiB) return hash.digest('hex');
    }
  } finally {
    file.close();
  }
}

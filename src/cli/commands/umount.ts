/** jcfs umount */
import { requestUnmount } from '../../admin/unmount.js';
import { describeUnsent, say, warn, withProgress } from '../output.js';

export async function run(mountpoint: string, { lazy = false }: { lazy?: boolean }): Promise<void> {
  const summary = await withProgress('sending', (onProgress) =>
    requestUnmount(mountpoint, { lazy, onProgress, onNotice: warn }),
  );
  if (summary) describeUnsent(summary).forEach(say);
  else say('its process had died. Any pending changes are in the cache, and the next mount sends them');
}

/** jcfs sync */
import { locateServed } from '../../admin/find-served.js';
import { doubtsAfterSync, syncMount } from '../../admin/sync.js';
import { findInMounts } from '../../host/mounts.js';
import { warn, withProgress } from '../output.js';

export async function run(path: string): Promise<void> {
  const mount = locateServed(path);
  await withProgress('sending', (show) => syncMount(mount, show, findInMounts(path)?.path));
  for (const doubt of await doubtsAfterSync(mount)) warn(doubt);
}

/** jcfs sync */
import { locateServed } from '../../admin/find-served.js';
import { doubtsAfterSync, syncMount } from '../../admin/sync.js';
import { warn, withProgress } from '../output.js';

export async function run(path: string): Promise<void> {
  const mount = locateServed(path);
  await withProgress('sending', (show) => syncMount(mount, show));
  for (const doubt of await doubtsAfterSync(mount)) warn(doubt);
}

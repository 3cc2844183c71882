/** jcfs sync */
import { locateServed } from '../../admin/find-served.js';
import { syncMount } from '../../admin/sync.js';
import { withProgress } from '../output.js';

export async function run(path: string): Promise<void> {
  const mount = locateServed(path);
  await withProgress('sending', (show) => syncMount(mount, show));
}

/** jcfs accept */
import { acceptReplacedExport } from '../../admin/accept.js';
import { showText } from '../../base/text.js';
import { say, warn } from '../output.js';

export async function run(path: string, { stateDir }: { stateDir?: string }): Promise<void> {
  if (await acceptReplacedExport(path, stateDir, warn))
    say(`${showText(path)}: accepted. Caches follow what the folder holds now, and keep their unsent work`);
  else say(`${showText(path)} is online: there is nothing to accept`);
}

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { FsError } from '../../base/errors.js';
import { STATE_FILE } from '../../controller/controller.js';
import { formatAddress, parseAddress } from '../../styx/address.js';
import { CacheFolder } from '../../mount/cache-folder.js';
import { call } from '../../host/control-socket.js';
import { startController } from '../../serve/export.js';
import { canonical, findInMounts } from '../../host/paths.js';
import { say, showText } from '../output.js';
import { locateServed } from '../../admin/find-served.js';
import { callController, findStateDir } from '../../admin/find-state-dir.js';

async function acceptOnServer(exported: string, givenStateDir: string | undefined): Promise<void> {
  const stateDir = findStateDir({ stateDir: givenStateDir, export: exported });
  if (!existsSync(join(stateDir, STATE_FILE)))
    throw new FsError(
      'ENOENT',
      `${exported} is neither a jcfs mount nor an export with its state in ${stateDir}: give --state-dir`,
    );
  const isUpstream = exported.includes('://');
  if (
    await callController(stateDir, 'accept', isUpstream ? formatAddress(parseAddress(exported)) : canonical(exported))
  )
    return;
  const what = isUpstream ? { upstream: exported } : { folder: exported };
  const { controller } = await startController({ ...what, stateDir, acceptRoot: true });
  await controller.close();
}

export async function run(path: string, { stateDir }: { stateDir?: string }): Promise<void> {
  const isMount =
    stateDir === undefined && (findInMounts(path)?.path === '' || new CacheFolder(canonical(path)).exists);
  if (isMount && !(await call(locateServed(path), 'accept', null)))
    return say(`${showText(path)} is online: there is nothing to accept`);
  if (!isMount) await acceptOnServer(path, stateDir);
  say(`${showText(path)}: accepted. Caches follow what the folder holds now, and keep their unsent work`);
}

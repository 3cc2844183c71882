/** Accepts a folder that has taken the place of an export, on the server or in a mount. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { FsError } from '../base/errors.js';
import { STATE_FILE } from '../controller/state/schema.js';
import { findInMounts } from '../host/mounts.js';
import { canonical } from '../host/paths.js';
import { CacheFolder } from '../mount/cache-folder.js';
import { startController } from '../serve/export.js';
import { formatAddress, parseAddress } from '../styx/address.js';
import { callController } from './call-controller.js';
import { callMount } from './call-mount.js';
import { locateServed } from './find-served.js';
import { findStateDir } from './find-state-dir.js';

/** Asks the running controller, or else starts one just for this. */
async function acceptOnServer(exported: string, stateDir: string): Promise<void> {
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

/** `path` is a mount point, a cache folder or an export. Resolves to false if a mount had nothing to accept. */
export async function acceptReplacedExport(
  path: string,
  stateDir: string | undefined,
  onNotice: (notice: string) => void,
): Promise<boolean> {
  const isMount =
    stateDir === undefined && (findInMounts(path)?.path === '' || new CacheFolder(canonical(path)).exists);
  if (isMount) return callMount(locateServed(path), 'accept', null);
  await acceptOnServer(path, findStateDir({ stateDir, export: path }, onNotice));
  return true;
}

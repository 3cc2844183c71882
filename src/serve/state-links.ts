import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { dirname } from 'node:path';
import { messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { stateHome, stateLinkFor } from '../host/default-folders.js';

/** Lets "jcfs servers" find a state folder that is outside the default place. Returns the function that removes the link. */
export function linkStateDir(stateDir: string, log: Log): () => void {
  try {
    if (dirname(stateDir) === stateHome()) return () => undefined;
    const link = stateLinkFor(stateDir);
    mkdirSync(dirname(link), { recursive: true, mode: 0o700 });
    rmSync(link, { force: true });
    symlinkSync(stateDir, link);
    return () => rmSync(link, { force: true });
  } catch (error) {
    // A service may have no home folder.
    log.info({ reason: messageOf(error) }, '"jcfs servers" will not list this controller');
    return () => undefined;
  }
}

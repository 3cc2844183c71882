/** Opens the tree that is to be exported, a local folder or an upstream server, and starts its controller. */
import { existsSync, mkdirSync, opendirSync } from 'node:fs';
import { join } from 'node:path';
import { systemClock } from '../base/clock.js';
import { FsError, hasCode, messageOf, toFsError } from '../base/errors.js';
import { type Log, silentLog } from '../base/log.js';
import { Controller, type ControllerOptions, STATE_FILE } from '../controller/controller.js';
import { formatAddress, parseAddress } from '../styx/address.js';
import { dial } from '../styx/transport.js';
import { ForeignTree } from '../tree/foreign/foreign-tree.js';
import { ForeignServer } from '../tree/foreign/server.js';
import { LocalTree } from '../tree/local-tree.js';
import type { Tree } from '../tree/tree.js';
import { currentUser } from '../host/account.js';
import { defaultStateDir } from '../host/default-folders.js';
import { canonical, isWithin } from '../host/paths.js';
import { openAuditLog } from './audit-log.js';

export interface ExportOptions {
  /** The folder to export. Give either this or `upstream`. */
  folder?: string;
  /** The address of a 9P server whose tree is exported in place of a folder. */
  upstream?: string;
  stateDir?: string;
  readOnly?: boolean;
  trustIds?: boolean;
  /** How often to scan for changes that inotify does not report. For an upstream server, the default is never. */
  scanIntervalMs?: number;
  /** A cache that stays away longer is forgotten, and revalidates when it returns. */
  maxAbsenceMs?: number;
  /** While the journal is larger than this, caches that are not connected are forgotten too. */
  maxJournalBytes?: number;
  /** The file that gets a line for each change: its time, its key and its path. */
  auditLog?: string;
  log?: Log;
}

async function openUpstream(text: string): Promise<Tree> {
  const address = parseAddress(text);
  const server = new ForeignServer({
    dial: () => dial(address),
    aname: address.aname,
    account: currentUser(),
    clock: systemClock,
  });
  const { calls } = await server.connect().catch((error: unknown) => {
    throw new FsError('EIO', `cannot use the upstream server ${formatAddress(address)}: ${messageOf(error)}`);
  });
  return new ForeignTree(server, formatAddress(address), [...calls.lacks, 'exchanges']);
}

/** A folder that has been served before may be missing: the controller then waits for it. */
function openLocal(folder: string, stateDir: string | undefined): Tree {
  const location = canonical(folder);
  try {
    if (!existsSync(join(stateDir ?? defaultStateDir(location), STATE_FILE))) opendirSync(location).closeSync();
  } catch (cause) {
    const { code, message } = toFsError(cause);
    throw new FsError(code, `cannot export ${folder}: ${message}`, { cause });
  }
  return new LocalTree(location);
}

export function placeOfAuditLog(file: string, location: string, hidden: string): string {
  const path = canonical(file);
  if (isWithin(path, location) && !(isWithin(path, hidden) && isWithin(hidden, location)))
    throw new FsError('EINVAL', `clients could change an audit log at ${file}: put it outside the export`);
  return path;
}

/**
 * `privateFolder`, by default the state folder, is hidden from clients if it lies within the export. Rejects with
 * EBUSY if another controller is using the state folder.
 */
export async function startController(
  options: ExportOptions & { acceptRoot?: boolean },
  privateFolder?: string,
): Promise<{ controller: Controller; stateDir: string }> {
  const { folder, upstream, log = silentLog } = options;
  if ((folder === undefined) === (upstream === undefined))
    throw new FsError('EINVAL', 'give either a folder to export or --upstream');
  const tree = folder === undefined ? await openUpstream(upstream as string) : openLocal(folder, options.stateDir);
  let stateDir: string;
  let audit: ControllerOptions['audit'];
  try {
    stateDir = canonical(options.stateDir ?? defaultStateDir(tree.location));
    const hidden = privateFolder ?? stateDir;
    if (hidden === tree.location)
      throw new FsError(
        'EINVAL',
        `${folder} cannot be exported and hold jcfs's own files too: give them another folder`,
      );
    mkdirSync(stateDir, { recursive: true, mode: 0o700 });
    if (tree instanceof LocalTree && isWithin(hidden, tree.location)) tree.hide(hidden);
    if (options.auditLog !== undefined)
      audit = openAuditLog(placeOfAuditLog(options.auditLog, tree.location, hidden), systemClock);
  } catch (error) {
    tree.close();
    throw error;
  }
  const scanIntervalMs = options.scanIntervalMs ?? (upstream === undefined ? undefined : Infinity);
  const controller = await Controller.start({
    ...options,
    scanIntervalMs,
    audit,
    tree,
    stateDir,
    clock: systemClock,
    log,
  }).catch((error: unknown) => {
    throw hasCode(error, 'EBUSY')
      ? new FsError('EBUSY', `another controller is using ${stateDir}: stop it, or give another --state-dir`)
      : error;
  });
  return { controller, stateDir };
}

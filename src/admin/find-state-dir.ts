/** Finds the state folder of the controller that a command on the server is about. */
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { quote } from 'shlex';
import { FsError } from '../base/errors.js';
import { defaultStateDir, stateHome, unclaimedStateDir } from '../host/default-folders.js';
import { canonical } from '../host/paths.js';
import { unitStateDirs } from '../host/systemd.js';
import { hasControlSocket } from '../serve/state-sockets.js';

type NoticeListener = (notice: string) => void;

/** How the user named the controller, if at all. */
export interface StateSelector {
  stateDir?: string;
  export?: string;
}

/** Prefers the user's own state folders to those of systemd units, unless there are none or only a unit is serving. */
function likeliest(own: string[], ofUnits: string[], onNotice: NoticeListener): string[] {
  const serving = ofUnits.find(hasControlSocket);
  if (own.length === 0 || (serving && !own.some(hasControlSocket))) return ofUnits;
  if (serving && own.length === 1)
    onNotice(`this is about ${own[0]}: for systemd's export, give --state-dir ${quote(serving)}`);
  return own;
}

function stateDirOf(exported: string, onNotice: NoticeListener): string {
  const location = exported.includes('://') ? exported : canonical(exported);
  const own = defaultStateDir(location);
  const [found] = likeliest([own].filter(existsSync), unitStateDirs(location), onNotice);
  if (found === undefined && !existsSync(exported)) throw new FsError('ENOENT', `there is no export ${exported}`);
  return found ?? own;
}

/** The folder may not exist yet. `onNotice` is told if a systemd unit may have been meant instead. */
export function findStateDir({ stateDir, export: exported }: StateSelector, onNotice: NoticeListener): string {
  if (stateDir !== undefined) return canonical(stateDir);
  if (exported !== undefined) return stateDirOf(exported, onNotice);
  const all = (existsSync(stateHome()) ? readdirSync(stateHome()) : []).map((name) => join(stateHome(), name));
  const used = likeliest(
    all.filter((path) => path !== unclaimedStateDir()),
    unitStateDirs(),
    onNotice,
  );
  if (used.length > 1)
    throw new FsError(
      'EINVAL',
      `there are several exports: give --export DIR, or --state-dir with one of ${used.join(', ')}`,
    );
  return used[0] ?? unclaimedStateDir();
}

import { closeSync, constants, existsSync, openSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { FsError } from '../base/errors.js';
import type { CacheSummary } from '../controller/session/sessions.js';
import { type Call, callSocket, type ResultOf } from '../host/calls.js';
import { canonical, defaultStateDir, stateHome } from '../host/paths.js';
import { quote, warn } from '../cli/output.js';
import { unitStateDirs } from '../host/systemd.js';

const CONTROL_SOCKET = 'control.sock';

/** What can be asked of a running controller. */
export interface ControllerCalls {
  caches: Call<null, CacheSummary[]>;
  forget: Call<string, number>;
  /** The request is the export's location, so that a wrong state folder does not accept another export. */
  accept: Call<string, true>;
  keysChanged: Call<null, void>;
}

export interface StateFlags {
  stateDir?: string;
  export?: string;
}

/** Keys that are made before anything has been served wait here for the first export. */
export const unclaimedStateDir = (): string => join(stateHome(), 'unclaimed');

/** The user's own, unless there are none, or it is a unit that is serving. */
function likeliest(own: string[], ofUnits: string[]): string[] {
  const isServing = (stateDir: string): boolean => existsSync(join(stateDir, CONTROL_SOCKET));
  const serving = ofUnits.find(isServing);
  if (own.length === 0 || (serving && !own.some(isServing))) return ofUnits;
  if (serving && own.length === 1)
    warn(`this is about ${own[0]}: for systemd's export, give --state-dir ${quote(serving)}`);
  return own;
}

function stateDirOf(exported: string): string {
  const location = exported.includes('://') ? exported : canonical(exported);
  const own = defaultStateDir(location);
  const [found] = likeliest([own].filter(existsSync), unitStateDirs(location));
  if (found === undefined && !existsSync(exported)) throw new FsError('ENOENT', `there is no export ${exported}`);
  return found ?? own;
}

export function findStateDir({ stateDir, export: exported }: StateFlags): string {
  if (stateDir !== undefined) return canonical(stateDir);
  if (exported !== undefined) return stateDirOf(exported);
  const all = (existsSync(stateHome()) ? readdirSync(stateHome()) : []).map((name) => join(stateHome(), name));
  const used = likeliest(
    all.filter((path) => path !== unclaimedStateDir()),
    unitStateDirs(),
  );
  if (used.length > 1)
    throw new FsError(
      'EINVAL',
      `there are several exports: give --export DIR, or --state-dir with one of ${used.join(', ')}`,
    );
  return used[0] ?? unclaimedStateDir();
}

/** The two sockets of a running controller. They are named through a descriptor, since a socket's path must be short. */
export function openSockets(stateDir: string): { control: string; styx: string; close(): void } {
  const fd = openSync(stateDir, constants.O_RDONLY | constants.O_DIRECTORY);
  return {
    control: `/proc/self/fd/${fd}/${CONTROL_SOCKET}`,
    styx: `/proc/self/fd/${fd}/9p.sock`,
    close: () => closeSync(fd),
  };
}

/** Resolves to nothing if no controller is running. */
export async function callController<Name extends keyof ControllerCalls>(
  stateDir: string,
  name: Name,
  request: Parameters<ControllerCalls[Name]>[0],
): Promise<ResultOf<ControllerCalls[Name]> | undefined> {
  const sockets = openSockets(stateDir);
  const gone = new FsError('ENOTCONN');
  try {
    return (await callSocket(sockets.control, name, request, gone)) as ResultOf<ControllerCalls[Name]>;
  } catch (error) {
    if (error === gone) return undefined;
    throw error;
  } finally {
    sockets.close();
  }
}

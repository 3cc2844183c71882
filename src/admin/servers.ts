/** On the server: finds and stops the controllers that this user runs. */
import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { FsError, unless } from '../base/errors.js';
import { stateHome, stateLinksFolder } from '../host/default-folders.js';
import { canonical } from '../host/paths.js';
import { isRunning, untilExited } from '../host/processes.js';
import type { ServerStatus } from '../serve/controller-calls.js';
import { hasControlSocket } from '../serve/state-sockets.js';
import { callController } from './call-controller.js';

const STOP_LIMIT_MS = 60_000;

/** A controller of an older release tells nothing of itself. */
export type RunningServer = { stateDir: string } & (ServerStatus | { export: null });

function stateDirs(): string[] {
  const within = (folder: string): string[] =>
    existsSync(folder) ? readdirSync(folder).map((name) => join(folder, name)) : [];
  const found = [stateHome(), stateLinksFolder()].flatMap(within).filter(hasControlSocket);
  return [...new Set(found.map((path) => realpathSync(path)))].sort();
}

async function examine(stateDir: string): Promise<RunningServer[]> {
  const asking = callController(stateDir, 'status', null).then((status) => (status ? [{ ...status, stateDir }] : []));
  return (await unless(['ENOSYS'], asking)) ?? [{ export: null, stateDir }];
}

export async function listServers(): Promise<RunningServer[]> {
  return (await Promise.all(stateDirs().map(examine))).flat();
}

/** `what` is an exported folder, an upstream address or a state folder. Resolves once its controllers have ended. */
export async function stopServers(what: string): Promise<void> {
  const location = what.includes('://') ? what : canonical(what);
  const chosen = (await listServers()).filter((server) => [server.export, server.stateDir].includes(location));
  if (chosen.length === 0)
    throw new FsError('ENOENT', `no controller of yours serves ${what}: "jcfs servers" lists them`);
  for (const server of chosen) {
    if (server.export === null)
      throw new FsError('ENOSYS', `the controller of ${what} is of an older jcfs: send it SIGTERM`);
    if (!(await callController(server.stateDir, 'stop', null))) continue;
    await untilExited(server.pid, STOP_LIMIT_MS);
    if (isRunning(server.pid))
      throw new FsError('ETIMEDOUT', `the controller of ${what}, process ${server.pid}, has yet to end`);
  }
}

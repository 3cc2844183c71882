import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { FsError } from '../../base/errors.js';
import { STATE_FILE } from '../../controller/controller.js';
import { type CacheSummary, summarize } from '../../controller/session/sessions.js';
import { ControllerState } from '../../controller/state/state.js';
import { Keyring } from '../../serve/keys.js';
import { say } from '../output.js';
import { callController, findStateDir, type StateFlags } from '../../admin/find-state-dir.js';
import { showDuration } from '../../base/units.js';

/** For when no controller is running. */
function withState<T>(stateDir: string, work: (state: ControllerState) => T, isChange = false): T {
  const state = new ControllerState(join(stateDir, STATE_FILE), '');
  try {
    state.begin();
    const result = work(state);
    state.commit();
    if (isChange && state.isDeferring)
      throw new FsError('ENOSPC', `the disk of ${stateDir} is full: make room on it first`);
    return result;
  } finally {
    state.close();
  }
}

async function forget(stateDir: string, uuid: string): Promise<void> {
  const forgetHere = ({ caches }: ControllerState): number => {
    const cache = caches.withUuid(uuid);
    if (cache) caches.forget(cache.number);
    return cache ? 1 : 0;
  };
  const count = (await callController(stateDir, 'forget', uuid)) ?? withState(stateDir, forgetHere, true);
  if (count === 0) throw new FsError('ENOENT', `there is no cache ${uuid}: "jcfs caches" lists them`);
}

export async function run(flags: StateFlags & { forget?: string; json?: boolean }): Promise<void> {
  const stateDir = findStateDir(flags);
  if (!existsSync(join(stateDir, STATE_FILE)))
    throw new FsError('ENOENT', `nothing has been served with its state in ${stateDir}`);
  if (flags.forget !== undefined) return forget(stateDir, flags.forget);
  const listHere = (state: ControllerState): CacheSummary[] =>
    state.caches.all().map((cache) => summarize(state, cache, false));
  const keyring = new Keyring(stateDir);
  const found = (await callController(stateDir, 'caches', null)) ?? withState(stateDir, listHere);
  const caches = found.map(({ keyId, ...cache }) => ({
    ...cache,
    key: keyId === '' ? null : (keyring.find(keyId)?.name ?? '(revoked)'),
  }));
  const lines = caches.map(({ uuid, key, isConnected, isBehind, lastSeenMs }) => {
    const state = isConnected
      ? 'connected'
      : `away for ${showDuration(Date.now() - lastSeenMs)}${isBehind ? ', with news waiting' : ''}`;
    return `${uuid}  ${key === null ? 'no key' : `key ${key}`}  ${state}`;
  });
  say(flags.json ? JSON.stringify(caches) : lines.join('\n') || 'there are no caches');
}

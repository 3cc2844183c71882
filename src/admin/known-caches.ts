/** On the server: lists and forgets the caches that a controller knows, whether or not the controller is running. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { FsError } from '../base/errors.js';
import { type CacheSummary, summarize } from '../controller/session/sessions.js';
import { STATE_FILE } from '../controller/state/schema.js';
import { ControllerState } from '../controller/state/state.js';
import { Keyring } from '../serve/keys.js';
import { callController } from './call-controller.js';

/** `key` is the name of the cache's key, or null if it connects without one. */
export type KnownCache = Omit<CacheSummary, 'keyId'> & { key: string | null };

function checkHasState(stateDir: string): void {
  if (!existsSync(join(stateDir, STATE_FILE)))
    throw new FsError('ENOENT', `nothing has been served with its state in ${stateDir}`);
}

/** Runs `work` in one transaction on the state of a controller that is not running. */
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

export async function forgetCache(stateDir: string, uuid: string): Promise<void> {
  checkHasState(stateDir);
  const forgetHere = ({ caches }: ControllerState): number => {
    const cache = caches.withUuid(uuid);
    if (cache) caches.forget(cache.number);
    return cache ? 1 : 0;
  };
  const count = (await callController(stateDir, 'forget', uuid)) ?? withState(stateDir, forgetHere, true);
  if (count === 0) throw new FsError('ENOENT', `there is no cache ${uuid}: "jcfs caches" lists them`);
}

export async function listKnownCaches(stateDir: string): Promise<KnownCache[]> {
  checkHasState(stateDir);
  const listHere = (state: ControllerState): CacheSummary[] =>
    state.caches.all().map((cache) => summarize(state, cache, false));
  const keyring = new Keyring(stateDir);
  const found = (await callController(stateDir, 'caches', null)) ?? withState(stateDir, listHere);
  return found.map(({ keyId, ...cache }) => ({
    ...cache,
    key: keyId === '' ? null : (keyring.find(keyId)?.name ?? '(revoked)'),
  }));
}

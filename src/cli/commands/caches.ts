/** jcfs caches */
import { findStateDir, type StateSelector } from '../../admin/find-state-dir.js';
import { forgetCache, listKnownCaches } from '../../admin/known-caches.js';
import { showDuration } from '../../base/units.js';
import { say, warn } from '../output.js';

export async function run(flags: StateSelector & { forget?: string; json?: boolean }): Promise<void> {
  const stateDir = findStateDir(flags, warn);
  if (flags.forget !== undefined) return forgetCache(stateDir, flags.forget);
  const caches = await listKnownCaches(stateDir);
  const lines = caches.map(({ uuid, key, host, isConnected, isBehind, lastSeenMs }) => {
    const state = isConnected
      ? 'connected'
      : `away for ${showDuration(Date.now() - lastSeenMs)}${isBehind ? ', with news waiting' : ''}`;
    return `${uuid}  ${key === null ? 'no key' : `key ${key}`}  ${state}${host ? `  on ${host}` : ''}`;
  });
  say(flags.json ? JSON.stringify(caches) : lines.join('\n') || 'there are no caches');
}

/** jcfs status */
import { callMount } from '../../admin/call-mount.js';
import { locateServed } from '../../admin/find-served.js';
import { hasCode, messageOf } from '../../base/errors.js';
import { showText } from '../../base/text.js';
import { counted, showSize } from '../../base/units.js';
import { ourRelays } from '../../host/control-socket.js';
import { ourMounts } from '../../host/mounts.js';
import { followsJournal } from '../../mount/coherence.js';
import type { MountStatus } from '../../mount/control-calls.js';
import type { AttachedStatus } from '../../mount/namespace/sending.js';
import { unsentElsewhere } from '../../mount/other-caches.js';
import { say, warn } from '../output.js';

function describeAttached(group: AttachedStatus): string {
  const { name, path, detached, refused, state, pendingOps, conflicts, lastError } = group;
  const facts = [
    (refused ? 'refused' : state) + (lastError === null ? '' : ` (${lastError})`),
    pendingOps > 0 && counted(pendingOps, 'unsent change'),
    conflicts > 0 && counted(conflicts, 'conflict'),
  ];
  return `${name} ${detached ? 'was' : 'is'} at ${path}: ${facts.filter(Boolean).join(', ')}`;
}

function describe(status: MountStatus): string {
  const { state, roundTripMs, journalLag, pendingOps, conflicts, hits, misses, cacheBytes, cacheLimit, group } = status;
  const rows: [string, string | null][] = [
    [
      'link',
      status.refused ? 'refused by the server' : state === 'offline' ? state : `${state}, round trip ${roundTripMs} ms`,
    ],
    [
      'group',
      group
        ? `${group.name}, ${group.leader === null ? 'no leader' : `leader ${group.leader}`}, epoch ${group.epoch}`
        : null,
    ],
    ...(status.attached ?? []).map((each): [string, string] => ['attached', describeAttached(each)]),
    [
      'journal',
      !followsJournal(status.coherence)
        ? null
        : state === 'offline'
          ? 'not being followed'
          : journalLag > 0
            ? `${counted(journalLag, 'record')} behind`
            : 'up to date',
    ],
    ['unsent', pendingOps > 0 ? `${counted(pendingOps, 'change')}, ${showSize(status.pendingBytes)}` : 'nothing'],
    [
      'unflushed',
      status.unflushedOps > 0
        ? `${counted(status.unflushedOps, 'change')}, kept until the server's disk has them`
        : null,
    ],
    ['conflicts', conflicts > 0 ? `${conflicts}: see "jcfs conflicts"` : 'none'],
    [
      'cache',
      `${showSize(cacheBytes)} of ${showSize(cacheLimit)}, ${counted(status.pins, 'pin')}, in ${status.cacheDir}`,
    ],
    [
      'hit rate',
      hits + misses > 0 ? `${Math.floor((100 * hits) / (hits + misses))}% of the calls that reached jcfs` : null,
    ],
    [
      'traffic',
      `${counted(status.requests, 'request')}, ${showSize(status.bytesReceived)} in, ${showSize(status.bytesSent)} out`,
    ],
    ['last error', status.lastError],
  ];
  const title = `${status.source} on ${status.mountpoint} (${status.coherence}, ${status.driver}, process ${status.pid})`;
  return [title, ...rows.flatMap(([label, value]) => (value === null ? [] : `  ${label.padEnd(11)}${value}`))]
    .map(showText)
    .join('\n');
}

export async function run(path: string | undefined, flags: { json?: boolean }): Promise<void> {
  for (const notice of unsentElsewhere()) warn(notice);
  if (path !== undefined) {
    const status = await callMount(locateServed(path), 'status', null);
    return say(flags.json ? JSON.stringify(status) : describe(status));
  }
  const asked = [...ourMounts(), ...ourRelays()].map((mount) =>
    callMount(mount, 'status', null).catch((error: unknown) => {
      // A relay that has just ended leaves nothing to mend, unlike a dead mount.
      if (mount.type !== 'relay' || !hasCode(error, 'ENOTCONN')) warn(messageOf(error));
    }),
  );
  const all = (await Promise.all(asked)).filter((status) => status !== undefined);
  say(flags.json ? JSON.stringify(all) : all.map(describe).join('\n\n') || 'nothing is mounted');
}

import { every, systemClock } from '../base/clock.js';
import type { Name } from '../base/names.js';
import type { OpenConflict } from '../vfs/conflict-desk.js';
import type { PinState } from '../vfs/pinner.js';
import type { Pruned, PruneRequest } from '../vfs/pruner.js';
import type { Vfs, VfsStatus } from '../vfs/vfs.js';
import type { CacheFolder } from './cache-folder.js';
import type { Call } from './control-socket.js';
import type { Progress } from './output.js';

const PROGRESS_MS = 200;

export interface MountFacts {
  source: string;
  mountpoint: string;
  driver: string;
  coherence: string;
  pid: number;
}

export interface MountStatus extends MountFacts, VfsStatus {
  cacheDir: string;
  cacheBytes: number;
}

export interface PruneReport extends Pruned {
  cacheDir: string;
  bytesBefore: number;
  bytesAfter: number;
  pendingBytes: number;
  pins: number;
}

/** What could not be sent before an unmount. It stays in the cache. */
export interface Leftovers {
  pendingOps: number;
  pendingBytes: number;
  conflicts: number;
  reason: string | undefined;
  pid: number;
}

/** What can be asked of a cache, whether or not it is mounted. */
export interface CacheCalls {
  prune: Call<PruneRequest, PruneReport>;
  conflicts: Call<null, OpenConflict[]>;
  pins: Call<null, PinState[]>;
  check: Call<null, CheckReport>;
}

export interface ControlCalls extends CacheCalls {
  status: Call<null, MountStatus>;
  sync: Call<null, OpenConflict[]>;
  resolve: Call<{ number: number; keep: 'mine' | 'theirs' }, void>;
  pin: Call<Name, PinState>;
  unpin: Call<Name, void>;
  unmount: Call<{ lazy: boolean }, Leftovers>;
}

export type CheckReport = ReturnType<Vfs['check']> & { cacheDir: string; pendingOps: number };

/** Reports the unsent bytes as they drain. */
export async function whileDraining<T>(
  vfs: Vfs,
  onProgress: (progress: Progress) => void,
  work: Promise<T>,
): Promise<T> {
  let totalBytes = 0;
  const report = (): void => {
    const { pendingBytes } = vfs.status();
    totalBytes = Math.max(totalBytes, pendingBytes);
    onProgress({ doneBytes: totalBytes - pendingBytes, totalBytes });
  };
  report();
  return work.finally(every(systemClock, PROGRESS_MS, report));
}

export function cacheCalls(vfs: Vfs, folder: CacheFolder): CacheCalls {
  return {
    async prune(request, onProgress) {
      const bytesBefore = folder.bytes;
      const pruned = await vfs.parts.pruner.prune(request, (doneBytes, totalBytes) =>
        onProgress({ doneBytes, totalBytes }),
      );
      const { pendingBytes, pins } = vfs.status();
      return { ...pruned, cacheDir: folder.path, bytesBefore, bytesAfter: folder.bytes, pendingBytes, pins };
    },
    conflicts: async () => vfs.parts.conflicts.list(),
    pins: async () => vfs.parts.pinner.states(),
    check: async () => ({ ...vfs.check(), cacheDir: folder.path, pendingOps: vfs.status().pendingOps }),
  };
}

export function controlCalls(
  vfs: Vfs,
  folder: CacheFolder,
  facts: MountFacts,
  unmount: ControlCalls['unmount'],
): ControlCalls {
  const { conflicts, pinner } = vfs.parts;
  return {
    ...cacheCalls(vfs, folder),
    status: async () => ({ ...facts, ...vfs.status(), cacheDir: folder.path, cacheBytes: folder.bytes }),
    sync: (_, onProgress) => whileDraining(vfs, onProgress, vfs.sync()),
    resolve: ({ number, keep }) => conflicts.resolve(number, keep).then(() => vfs.invalidated()),
    pin: (path, onProgress) =>
      pinner.pin(path, ({ bytes, missingBytes }) => onProgress({ doneBytes: bytes - missingBytes, totalBytes: bytes })),
    unpin: (path) => pinner.unpin(path),
    unmount,
  };
}

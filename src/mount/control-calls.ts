/** The calls that a mount or relay answers on its control socket. Their names and JSON are shared between versions. */
import { FsError } from '../base/errors.js';
import type { Name } from '../base/names.js';
import type { Call } from '../host/calls.js';
import type { Changes, Position } from '../journal/watch.js';
import type { BaseVfs, CacheStatus, CheckFindings } from '../vfs/cache/base-vfs.js';
import type { Pruned, PruneRequest } from '../vfs/cache/pruner.js';
import type { OpenConflict } from '../vfs/cache/open-conflict.js';
import { JournaledVfs } from '../vfs/journaled/journaled-vfs.js';
import type { PinState } from '../vfs/journaled/read/pin-survey.js';
import type { CacheFolder } from './cache-folder.js';
import type { ConnectedCache } from './open-cache.js';
import { tryToSend, type UnsentSummary, unsentSummaryOf, whileDraining } from './unsent.js';

/** The part of the status that never changes while the mount lasts. */
export interface MountFacts {
  source: string;
  mountpoint: string;
  driver: string;
  coherence: string;
  pid: number;
}

export interface MountStatus extends MountFacts, CacheStatus {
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

/** The calls that also work on a cache that is not mounted. */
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
  changes: Call<{ path: Name; position?: Position }, Changes>;
  /** Accepts a replaced export. Resolves to false if the export had not been replaced. */
  accept: Call<null, boolean>;
  /** Sends what it can. Unlike `sync`, it succeeds even if work is left, and does not mark conflicts as reported. */
  send: Call<null, UnsentSummary>;
  unmount: Call<{ lazy: boolean }, UnsentSummary>;
}

export type CheckReport = CheckFindings & { cacheDir: string; pendingOps: number };

export function cacheCalls(cache: BaseVfs, folder: CacheFolder): CacheCalls {
  return {
    async prune(request, onProgress) {
      cache.storeStaged();
      const bytesBefore = folder.bytes;
      const pruned = await cache.shared.pruner.prune(request, (doneBytes, totalBytes) =>
        onProgress({ doneBytes, totalBytes }),
      );
      const { pendingBytes, pins } = cache.status();
      return { ...pruned, cacheDir: folder.path, bytesBefore, bytesAfter: folder.bytes, pendingBytes, pins };
    },
    conflicts: async () => (cache instanceof JournaledVfs ? cache.parts.conflicts.list() : []),
    pins: async () => (cache instanceof JournaledVfs ? cache.parts.pinner.states() : []),
    check: async () => ({ ...cache.check(), cacheDir: folder.path, pendingOps: cache.status().pendingOps }),
  };
}

export function controlCalls(
  { cache, acceptSource }: ConnectedCache,
  folder: CacheFolder,
  facts: MountFacts,
  unmount: ControlCalls['unmount'],
): ControlCalls {
  const journaled = (): JournaledVfs => {
    if (cache instanceof JournaledVfs) return cache;
    throw new FsError(
      'EOPNOTSUPP',
      `that needs a journal, and this mount is ${facts.coherence}: leave out --coherence, or put "jcfs serve --upstream" in front of a plain 9P server`,
    );
  };
  return {
    ...cacheCalls(cache, folder),
    status: async () => ({ ...facts, ...cache.status(), cacheDir: folder.path, cacheBytes: folder.bytes }),
    sync: (_, onProgress) => whileDraining(cache, onProgress, cache.sync()),
    send: async (_, onProgress) => unsentSummaryOf(cache, await whileDraining(cache, onProgress, tryToSend(cache))),
    resolve: ({ number, keep }) => journaled().resolveConflict(number, keep),
    pin: (path, onProgress) =>
      journaled().parts.pinner.pin(path, ({ bytes, missingBytes }) =>
        onProgress({ doneBytes: bytes - missingBytes, totalBytes: bytes }),
      ),
    unpin: (path) => journaled().parts.pinner.unpin(path),
    changes: ({ path, position }) => journaled().changesBelow(path, position),
    async accept() {
      const wasReplaced = await acceptSource();
      return (wasReplaced && !(cache instanceof JournaledVfs)) || (await journaled().acceptRoot()) || wasReplaced;
    },
    unmount,
  };
}

/** The calls that a mount or relay answers on its control socket. Their names and JSON are shared between versions. */
import { FsError } from '../base/errors.js';
import type { Name } from '../base/names.js';
import type { Call } from '../host/calls.js';
import type { Changes, Position } from '../journal/watch.js';
import type { BaseVfs, CacheStatus, CheckFindings } from '../vfs/cache/base-vfs.js';
import type { Pruned, PruneRequest } from '../vfs/cache/pruner.js';
import type { OpenConflict } from '../vfs/cache/open-conflict.js';
import type { Restorable } from '../vfs/journaled/conflicts/resolving/restorer.js';
import { JournaledVfs } from '../vfs/journaled/journaled-vfs.js';
import type { PinState } from '../vfs/journaled/read/pin-survey.js';
import type { CacheFolder } from './cache-folder.js';
import { type ConflictCalls, conflictCalls } from './conflict-calls.js';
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
  discarded: Call<null, Restorable[]>;
  pins: Call<null, PinState[]>;
  check: Call<null, CheckReport>;
}

export interface ControlCalls extends CacheCalls, ConflictCalls {
  status: Call<null, MountStatus>;
  sync: Call<null, OpenConflict[]>;
  pin: Call<Name, PinState>;
  unpin: Call<Name, void>;
  changes: Call<{ path: Name; position?: Position }, Changes>;
  /** Accepts a replaced export. Resolves to false if the export had not been replaced. */
  accept: Call<null, boolean>;
  /** Sends what it can. Unlike `sync`, it succeeds even if work is left, and does not mark conflicts as reported. */
  send: Call<null, UnsentSummary>;
  unmount: Call<{ lazy: boolean }, UnsentSummary>;
}

export interface CheckReport extends CheckFindings {
  cacheDir: string;
  pendingOps: number;
  /** How many discarded versions were damaged, and have been dropped. An earlier jcfs does not give it. */
  damagedVersions?: number;
}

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
    discarded: async () => (cache instanceof JournaledVfs ? cache.parts.conflicts.discarded.list() : []),
    pins: async () => (cache instanceof JournaledVfs ? cache.parts.pinner.states() : []),
    async check() {
      const findings = cache.check();
      const mayHaveVersions = cache instanceof JournaledVfs && findings.faults.length === 0;
      const damagedVersions = mayHaveVersions ? cache.parts.conflicts.checkVersions() : 0;
      return { ...findings, damagedVersions, cacheDir: folder.path, pendingOps: cache.status().pendingOps };
    },
  };
}

export function needsJournal(what: string, coherence: string): FsError {
  return new FsError(
    'EOPNOTSUPP',
    `${what} needs a journal, and this mount is ${coherence}: leave out --coherence, or put "jcfs serve --upstream" in front of a plain 9P server`,
  );
}

export function controlCalls(
  { cache, acceptSource, allowLogin }: ConnectedCache,
  folder: CacheFolder,
  facts: MountFacts,
  unmount: ControlCalls['unmount'],
): ControlCalls {
  const journaled = (): JournaledVfs => {
    if (cache instanceof JournaledVfs) return cache;
    throw needsJournal('that', facts.coherence);
  };
  return {
    ...cacheCalls(cache, folder),
    ...conflictCalls(journaled),
    status: async () => ({ ...facts, ...cache.status(), cacheDir: folder.path, cacheBytes: folder.bytes }),
    sync(_, onProgress) {
      allowLogin?.();
      return whileDraining(cache, onProgress, cache.sync());
    },
    send: async (_, onProgress) => unsentSummaryOf(cache, await whileDraining(cache, onProgress, tryToSend(cache))),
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

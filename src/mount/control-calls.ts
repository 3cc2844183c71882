/** The calls that a mount or relay answers on its control socket. Their names and JSON are shared between versions. */
import { FsError, Unreachable } from '../base/errors.js';
import type { Name } from '../base/names.js';
import type { Call } from '../host/calls.js';
import type { Changes } from '../journal/watch.js';
import type { CheckFindings } from '../vfs/cache/base-vfs.js';
import type { CachePool } from '../vfs/cache/pool.js';
import type { Pruned, PruneRequest } from '../vfs/cache/pruner.js';
import type { OpenConflict } from '../vfs/cache/open-conflict.js';
import type { ConflictResolver } from '../vfs/journaled/conflicts/resolver.js';
import type { Restorable } from '../vfs/journaled/conflicts/resolving/restorer.js';
import { JournaledVfs } from '../vfs/journaled/journaled-vfs.js';
import type { PinState } from '../vfs/journaled/read/pin-survey.js';
import { type ConflictCalls, conflictCalls } from './conflict-calls.js';
import type { Namespace } from './namespace/namespace.js';
import { inGroup, isOpen, type OpenPart, outerConflict, outerNumber, outerPath, type Part } from './namespace/parts.js';
import { listPins, pinAcross, unpinAcross } from './namespace/pins.js';
import { pruneAcross } from './namespace/pruning.js';
import { type NamespaceStatus, statusOf, syncAcross } from './namespace/sending.js';
import { changesAcross, type ChangesRequest, groupsBelow, type WatchedGroup } from './namespace/watching.js';
import { tryToSend, type UnsentSummary, unsentSummaryOf, whileDraining } from './unsent.js';

/** The part of the status that never changes while the mount lasts. */
export interface MountFacts {
  source: string;
  mountpoint: string;
  driver: string;
  coherence: string;
  pid: number;
}

export interface MountStatus extends MountFacts, NamespaceStatus {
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
  /** With a path, only for the groups that have files at or below it. */
  sync: Call<{ path: Name } | null, OpenConflict[]>;
  pin: Call<Name, PinState>;
  unpin: Call<Name, void>;
  changes: Call<ChangesRequest, Changes>;
  groupsBelow: Call<{ path: Name; known?: string[] }, WatchedGroup[]>;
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
  /** The reports for the caches of attached groups. Their files' paths are from the root of the mount too. */
  attached?: (CheckReport & { path: Name })[];
}

function check(part: OpenPart): CheckReport {
  const { cache, folder } = part;
  const { faults, damagedFiles } = cache.check();
  const mayHaveVersions = cache instanceof JournaledVfs && faults.length === 0;
  return {
    faults,
    damagedFiles: damagedFiles.map((file) => ({ ...file, path: outerPath(part, file.path) })),
    damagedVersions: mayHaveVersions ? cache.parts.conflicts.checkVersions() : 0,
    cacheDir: folder.path,
    pendingOps: cache.status().pendingOps,
  };
}

/** The caches that the calls are for. */
export interface Caches {
  readonly top: OpenPart;
  /** `top`, and then the attached groups. */
  readonly parts: Part[];
  readonly pool: CachePool;
}

export function cacheCalls(caches: Caches): CacheCalls {
  const { top, pool } = caches;
  /** A damaged group fails its own calls, and must not keep the others from being listed or pruned. */
  const sound = (): OpenPart[] => caches.parts.filter(isOpen).filter((part) => part === top || !part.cache.isDamaged);
  const fromResolvers = <T>(list: (conflicts: ConflictResolver, part: Part) => T[]): T[] =>
    sound().flatMap((part) => (part.cache instanceof JournaledVfs ? list(part.cache.parts.conflicts, part) : []));
  return {
    async prune(request, onProgress) {
      const { folder } = top;
      for (const { cache } of sound()) cache.storeStaged();
      const bytesBefore = folder.bytes;
      const pruned = await pruneAcross(sound(), pool, request, onProgress);
      const statuses = sound().map(({ cache }) => cache.status());
      const sum = (field: 'pendingBytes' | 'pins'): number => statuses.reduce((total, each) => total + each[field], 0);
      const spared = { pendingBytes: sum('pendingBytes'), pins: sum('pins') };
      return { ...pruned, cacheDir: folder.path, bytesBefore, bytesAfter: folder.bytes, ...spared };
    },
    conflicts: async () =>
      fromResolvers((conflicts, part) => conflicts.list().map((each) => outerConflict(part, each))),
    discarded: async () =>
      fromResolvers(({ discarded }, part) =>
        discarded
          .list()
          .map((each) => ({ ...each, number: outerNumber(part, each.number), path: outerPath(part, each.path) })),
      ),
    pins: () => listPins(caches.parts),
    async check() {
      const attached = caches.parts.filter(isOpen).filter((part) => part !== top);
      const reports = attached.map((part) => ({ ...check(part), path: part.path }));
      return { ...check(top), ...(reports.length > 0 && { attached: reports }) };
    },
  };
}

export function needsJournal(what: string, coherence: string): FsError {
  return new FsError(
    'EOPNOTSUPP',
    `${what} needs a journal, and this mount is ${coherence}: leave out --coherence, or put "jcfs serve --upstream" in front of a plain 9P server`,
  );
}

export function controlCalls(namespace: Namespace, facts: MountFacts, unmount: ControlCalls['unmount']): ControlCalls {
  const { top, folder } = namespace;
  const journaled = (part: Part): JournaledVfs => {
    if (!(top.cache instanceof JournaledVfs)) throw needsJournal('that', facts.coherence);
    if (part.cache instanceof JournaledVfs) return part.cache;
    throw inGroup(part, new Unreachable(part.failure));
  };
  const journaledParts = (): Part[] => (journaled(top), namespace.parts);
  return {
    ...cacheCalls(namespace),
    ...conflictCalls(journaledParts, journaled),
    status: async () => ({ ...facts, ...statusOf(namespace), cacheDir: folder.path, cacheBytes: folder.bytes }),
    sync: (request, onProgress) => whileDraining(namespace, onProgress, syncAcross(namespace, request?.path)),
    send: async (_, onProgress) =>
      unsentSummaryOf(namespace, await whileDraining(namespace, onProgress, tryToSend(namespace))),
    pin: (path, onProgress) => pinAcross(journaledParts(), path, onProgress),
    unpin: (path) => unpinAcross(journaledParts(), path),
    changes: (request) => changesAcross(namespace, request, journaled),
    groupsBelow: ({ path, known }) => groupsBelow(namespace, path, known),
    async accept() {
      const wasReplaced = await namespace.acceptSource();
      if (wasReplaced && !(top.cache instanceof JournaledVfs)) return true;
      const groups = namespace.groups.filter((group) => isOpen(group) && !group.isDetached);
      const [own, ...others] = await Promise.allSettled(
        [top, ...groups].map(async (part) => journaled(part).acceptRoot()),
      );
      if (others.some((outcome) => outcome.status === 'fulfilled' && outcome.value)) return true;
      if (own?.status === 'rejected') throw own.reason;
      return own?.value === true || wasReplaced;
    },
    unmount,
  };
}

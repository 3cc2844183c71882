/** Prunes the caches of several groups as if they were one. */
import { hasCode } from '../../base/errors.js';
import { NO_NAME } from '../../base/names.js';
import type { ProgressListener } from '../../host/calls.js';
import type { CachePool } from '../../vfs/cache/pool.js';
import type { Pruned, PruneRequest } from '../../vfs/cache/pruner.js';
import { inGroup, innerPath, isAtOrBelow, isOpen, ownerOf, type Part } from './parts.js';

export async function pruneAcross(
  parts: Part[],
  pool: CachePool,
  request: PruneRequest,
  onProgress: ProgressListener,
): Promise<Pruned> {
  const { path = NO_NAME, maxBytes, all, dryRun } = request;
  const owner = ownerOf(parts, path);
  const chosen = parts.filter(isOpen).filter((part) => part === owner || isAtOrBelow(part.path, path));
  const total = { bytes: 0, files: 0, nodes: 0, discarded: { dropped: 0, spared: 0 } };
  const pruneEach = async (limits: PruneRequest): Promise<void> => {
    total.discarded.spared = 0;
    for (const part of chosen) {
      const before = total.bytes;
      const report = (doneBytes: number, totalBytes: number): void =>
        onProgress({ doneBytes: before + doneBytes, totalBytes: before + totalBytes });
      const pruned = await part.cache.shared.pruner
        .prune({ ...limits, path: innerPath(part, path) }, report)
        .catch((error: unknown) => {
          // The path may be a stand-in, which the owner does not have.
          if (part === owner && chosen.length > 1 && hasCode(error, 'ENOENT')) return undefined;
          throw inGroup(part, error);
        });
      for (const field of ['bytes', 'files', 'nodes'] as const) total[field] += pruned?.[field] ?? 0;
      for (const field of ['dropped', 'spared'] as const) total.discarded[field] += pruned?.discarded?.[field] ?? 0;
    }
  };
  if (chosen.length > 1 && maxBytes !== undefined && !all) {
    // Otherwise the first cache would give up all that it has before the next gave up anything.
    const { beforeMs } = pool.findOldest(pool.takenBytes - maxBytes);
    await pruneEach({ ...request, onlyUsedBeforeMs: beforeMs });
    if (dryRun) return total;
    await pruneEach({ ...request, onlyUsedBeforeMs: Infinity });
  }
  await pruneEach(request);
  return total;
}

/**
 * Finds a cache by its export, so that a new host name, port or transport goes on with the same cache and its unsent
 * work. A default cache folder is named after a source, so the cache moves to the folder of the source that is mounted.
 * A cache that is in use never moves: the second mount gets a cache of its own.
 */
import { closeSync, openSync } from 'node:fs';
import { FsError } from '../base/errors.js';
import { hasNative } from '../base/native.js';
import { cacheHome } from '../host/default-folders.js';
import type { Identity } from '../journal/identity.js';
import { setFlock } from '../tree/kernel-locks.js';
import type { CacheFolder } from './cache-folder.js';
import { followsJournal } from './coherence.js';
import { serverOf } from './dial.js';
import type { CachingOptions } from './options.js';
import { bestOf, idleCaches, isBlank } from './other-caches.js';
import { readRememberedGroup } from './remembered-group.js';
import type { Source } from './source.js';

/** Ends the first connection of a new cache, because another cache has the export already. */
export class CachedElsewhere extends FsError {
  constructor(readonly folder: CacheFolder) {
    super('EEXIST', `${folder.path} is a cache of this export`);
  }
}

/** A move needs the addon's locks. A local folder is left out, since its controller lives in the cache folder. */
const mayAdopt = (folder: CacheFolder, source: Source, { cacheDir, coherence }: CachingOptions): boolean =>
  hasNative() &&
  cacheDir === undefined &&
  folder.isInDefaultPlace &&
  'address' in source &&
  (coherence === undefined || followsJournal(coherence));

const isSameExport = (one: Identity, other: Identity): boolean =>
  one.export === other.export && (one.root ?? other.root) === (other.root ?? one.root);

export function adopt(folder: CacheFolder, found: CacheFolder, { onNotice }: CachingOptions): void {
  const source = found.lastMount?.source ?? found.path;
  const lock = openSync(cacheHome(), 'r');
  try {
    if (!setFlock(lock, 'write')) throw new FsError('EBUSY', 'another mount is moving a cache: try again');
    folder.replaceWith(found);
  } finally {
    closeSync(lock);
  }
  onNotice?.(`going on with the cache of this export that was last mounted as ${source}`);
}

/** Whether the cache was last mounted with the same folder of a group that has a member at one of the source's addresses. */
function isOfSameGroup(folder: CacheFolder, source: Source): boolean {
  const known = readRememberedGroup(folder.groupFile)?.addresses ?? [];
  if (
    !('address' in source) ||
    ![source.address, ...(source.others ?? [])].some((one) => known.includes(serverOf(one)))
  )
    return false;
  const [, aname = ''] = /^\w+:\/\/[^/]*\/(.*)$/s.exec(folder.lastMount?.source ?? '') ?? [];
  return folder.lastMount !== undefined && aname === source.address.aname;
}

/** Takes back a cache that this source, or its group, has had before. That needs no server, so the mount can start offline. */
export function adoptByFormerSource(folder: CacheFolder, source: Source, options: CachingOptions): void {
  if (!mayAdopt(folder, source, options) || !isBlank(folder)) return;
  const found = bestOf(
    idleCaches().filter(
      (cache) => cache.folder.formerSources.includes(source.label) || isOfSameGroup(cache.folder, source),
    ),
  );
  if (found) adopt(folder, found, options);
}

/** The check for a new cache's first connection. Undefined if nothing could be found, since it costs a round trip. */
export function checkForOtherCache(
  folder: CacheFolder,
  source: Source,
  options: CachingOptions,
): ((identity: Identity) => void) | undefined {
  const candidates = mayAdopt(folder, source, options) ? idleCaches() : [];
  if (candidates.length === 0) return undefined;
  return (identity) => {
    const found = bestOf(idleCaches().filter((cache) => isSameExport(cache.identity, identity)));
    if (found) throw new CachedElsewhere(found);
  };
}

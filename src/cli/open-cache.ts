import { existsSync, renameSync } from 'node:fs';
import { hostname } from 'node:os';
import { sleep, systemClock } from '../base/clock.js';
import { FsError, hasCode, toFsError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { mountAt } from '../fuse/mount-table.js';
import { isDamage } from '../store/damage.js';
import type { Store } from '../store/store.js';
import { WrongExport } from '../vfs/follower.js';
import { Vfs } from '../vfs/vfs.js';
import type { CacheFolder } from './cache-folder.js';
import { currentUser } from './caches.js';
import { openSource, type Source } from './source.js';

/** A process whose mount has just gone may still be sending, or on its way out. */
const HANDOVER_MS = 10_000;

export interface CacheSettings {
  cacheLimit: number;
  /** The folder was chosen for the user, so it may be exchanged when the address comes to serve another export. */
  isDefaultFolder: boolean;
  readOnly?: boolean;
  prefetch: boolean;
  trustIds?: boolean;
  log: Log;
  notify(notice: string): void;
}

export interface ConnectedCache {
  vfs: Vfs;
  close(): Promise<void>;
}

async function openStore(folder: CacheFolder, settings: CacheSettings): Promise<Store> {
  for (const deadlineMs = Date.now() + HANDOVER_MS; ; await sleep(systemClock, 20)) {
    try {
      folder.create();
      const opened = folder.open();
      if (!('damage' in opened)) return opened;
      settings.notify(
        `the cache was damaged (${opened.damage}). It is kept in ${folder.setAside()}, with any unsent work`,
      );
    } catch (error) {
      const isMounted = mountAt(folder.lastMount?.mountpoint ?? '') !== undefined;
      if (!hasCode(error, 'EBUSY') || isMounted || Date.now() > deadlineMs) throw error;
    }
  }
}

async function connect(source: Source, folder: CacheFolder, settings: CacheSettings): Promise<ConnectedCache> {
  const { cacheLimit, readOnly, prefetch, log } = settings;
  const store = await openStore(folder, settings);
  const vfs = new Vfs({
    store,
    clock: systemClock,
    log,
    limit: { bytes: cacheLimit, otherBytes: 'folder' in source ? () => folder.controllerStateBytes : undefined },
    user: currentUser(),
    host: hostname(),
    readOnly,
    prefetch,
    onDamage: (reason) => folder.markDamaged(reason),
  });
  const opening = openSource(source, folder, settings);
  const close = (): Promise<void> => vfs.close().finally(async () => (await opening.catch(() => undefined))?.close());
  try {
    await vfs.start(await opening);
    return { vfs, close };
  } catch (error) {
    await close();
    throw error;
  }
}

/** Opens the cache, and resolves once it can serve. */
export async function connectCache(
  source: Source,
  folder: CacheFolder,
  settings: CacheSettings,
): Promise<ConnectedCache> {
  const again = (error: unknown): Promise<ConnectedCache> => {
    if (error instanceof WrongExport && settings.isDefaultFolder) {
      const parked = (id: string): string => `${folder.path}-${id.replace(/\W/g, '').slice(0, 12)}`;
      renameSync(folder.path, parked(error.cached));
      if (existsSync(parked(error.served))) renameSync(parked(error.served), folder.path);
      settings.notify(
        `${source.label} serves another export now. The cache of the last one is kept in ${parked(error.cached)}`,
      );
    } else if (!isDamage(error)) throw error;
    return connect(source, folder, settings);
  };
  return connect(source, folder, settings)
    .catch(again)
    .catch((cause: unknown) => {
      const { code, message } = toFsError(cause);
      const advice = hasCode(cause, 'ENOTCONN', 'ETIMEDOUT')
        ? '. Check the address, and that "jcfs serve" is running'
        : '';
      throw new FsError(code, `cannot mount ${source.label}: ${message}${advice}`, { cause });
    });
}

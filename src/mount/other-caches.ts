/** Looks through the user's caches that are not in use: for unsent work, and for the cache of an export. */
import { existsSync, lstatSync, mkdirSync, readdirSync, readlinkSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { quote } from 'shlex';
import { codeOf } from '../base/errors.js';
import { counted } from '../base/units.js';
import { cacheLinkFor, cacheLinksFolder, hasGeneratedName } from '../host/default-folders.js';
import { canonical } from '../host/paths.js';
import type { Identity } from '../journal/identity.js';
import { isJournallessExportName } from '../store/export-name.js';
import { CacheFolder } from './cache-folder.js';
import { AttachedFolder } from './namespace/attached-folders.js';

/** A cache that is missing may be on a disk that is only unplugged. */
const KEEP_LINK_MS = 90 * 24 * 3_600_000;

/** Runs a look at something that is not this mount's. If it is in use or out of reach, the mount goes on without it. */
function ifPossible<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch (error) {
    if (codeOf(error) === undefined) throw error;
    return undefined;
  }
}

/** Leaves a symlink to a cache that is outside the default place, so that `unsentElsewhere` finds it. */
export function rememberCache({ path, isInDefaultPlace }: CacheFolder): void {
  if (isInDefaultPlace) return;
  ifPossible(() => {
    mkdirSync(cacheLinksFolder(), { recursive: true, mode: 0o700 });
    rmSync(cacheLinkFor(path), { force: true });
    symlinkSync(path, cacheLinkFor(path));
  });
}

/** Also removes the links to caches that have long been gone. */
function rememberedCaches(): CacheFolder[] {
  return readdirSync(cacheLinksFolder()).flatMap((name) => {
    const link = join(cacheLinksFolder(), name);
    const path = ifPossible(() => readlinkSync(link));
    if (path !== undefined && existsSync(path)) return new CacheFolder(path);
    ifPossible(() => lstatSync(link).mtimeMs < Date.now() - KEEP_LINK_MS && rmSync(link));
    return [];
  });
}

/** Leaves out a folder that is only a symlink there. Its cache is among the remembered, and cannot be moved. */
function defaultCaches(): CacheFolder[] {
  const all = ifPossible(() => CacheFolder.allDefault()) ?? [];
  return all.map(({ path }) => new CacheFolder(canonical(path))).filter((folder) => folder.isInDefaultPlace);
}

export const unsentIn = (folder: CacheFolder): number =>
  ifPossible(() => folder.peek((cache) => cache.unsent().length)) ?? 0;

/** One line for each cache of this user that holds unsent work which no mount is sending. */
export function unsentElsewhere(own?: CacheFolder): string[] {
  const withAttached = (mounted: CacheFolder): { mounted: CacheFolder; folder: CacheFolder }[] =>
    [mounted, ...(ifPossible(() => AttachedFolder.allIn(mounted)) ?? [])].map((folder) => ({ mounted, folder }));
  return [...defaultCaches(), ...(ifPossible(rememberedCaches) ?? [])]
    .flatMap(withAttached)
    .flatMap(({ mounted, folder }) =>
      [folder, ...(ifPossible(() => folder.setAsideFolders) ?? [])].flatMap((database) => {
        const group = folder instanceof AttachedFolder ? folder : undefined;
        const isOrphan = database !== folder || (group !== undefined && !ifPossible(() => group.note));
        const isTended = mounted.path === own?.path || (group !== undefined && mounted.liveMount !== undefined);
        const count = isTended && !isOrphan ? 0 : unsentIn(database);
        if (count === 0) return [];
        const [changes, flag] = [
          counted(count, 'unsent change'),
          `--cache-dir ${quote((isOrphan ? database : mounted).path)}`,
        ];
        const salvage = `copy them out with "jcfs salvage ${flag} --to FOLDER"`;
        if (isOrphan) return `a damaged cache holds ${changes}: ${salvage}, and then delete it`;
        const source = (group ? `the group ${group.group} in ` : '') + (mounted.lastMount?.source ?? 'its export');
        return `a cache that is not mounted holds ${changes} for ${source}: mount that with ${flag}, or ${salvage}`;
      }),
    );
}

/** Whether the folder has no database, or an unused one that was never connected. */
export const isBlank = (folder: CacheFolder): boolean =>
  !folder.exists || (!folder.isMarkedDamaged && (ifPossible(() => folder.peek((cache) => cache.isBlank)) ?? false));

/** A cache in the default place that could go on under another address. */
export interface IdleCache {
  folder: CacheFolder;
  identity: Identity;
}

/** Only caches that follow a journal: the others hold no work, and may not know their export by a UUID. */
export function idleCaches(): IdleCache[] {
  return defaultCaches().flatMap((folder) => {
    const identity = ifPossible(() => folder.peek((cache) => cache.identity));
    return identity &&
      hasGeneratedName(folder.path) &&
      !folder.isMarkedDamaged &&
      !isJournallessExportName(identity.export)
      ? { folder, identity }
      : [];
  });
}

/** Prefers the cache with the most unsent work, and then the one that was used last. */
export function bestOf(caches: IdleCache[]): CacheFolder | undefined {
  const ranked = caches.map(({ folder }) => ({ folder, unsent: unsentIn(folder), usedMs: folder.lastMountedMs }));
  return ranked.sort((one, other) => other.unsent - one.unsent || other.usedMs - one.usedMs)[0]?.folder;
}

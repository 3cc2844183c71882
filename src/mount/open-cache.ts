/**
 * Opens a cache and connects it to its source, for a mount or a relay. A cache that cannot be used as it is makes way
 * for another, without losing unsent work: if it is damaged, was filled in a mode of the other kind, or holds another
 * export.
 */
import { quote } from 'shlex';
import { GiB, MiB } from '../base/bytes.js';
import { sleep, systemClock } from '../base/clock.js';
import { FsError, hasCode, toFsError } from '../base/errors.js';
import { silentLog } from '../base/log.js';
import { counted } from '../base/units.js';
import { currentUser } from '../host/account.js';
import { defaultCacheDir } from '../host/default-folders.js';
import { canonical } from '../host/paths.js';
import type { Attachment } from '../journal/group.js';
import { type Identity, NotAController } from '../journal/identity.js';
import { isDamage } from '../store/damage.js';
import type { Store } from '../store/store.js';
import type { BaseVfs } from '../vfs/cache/base-vfs.js';
import type { CachePool } from '../vfs/cache/pool.js';
import { WrongExport } from '../vfs/cache/wrong-export.js';
import type { Filesystem } from '../vfs/filesystem.js';
import { CacheFolder } from './cache-folder.js';
import { adoptByFormerSource, CachedElsewhere, checkForOtherCache, adopt } from './adoption.js';
import { type Coherence, coherenceMode, DEFAULT_COHERENCE, followsJournal } from './coherence.js';
import { addressesOfAttached } from './dial.js';
import type { CachingOptions } from './options.js';
import { rememberCache, unsentElsewhere } from './other-caches.js';
import { openSource, type OpenSource, parseSource, type Source, type SourceHooks } from './source.js';

const DEFAULT_CACHE_BYTES = 10 * GiB;
const MIN_CACHE_BYTES = MiB;
/** How long to wait for a cache whose mount has just gone: its process may still be sending, or exiting. */
const HANDOVER_MS = 10_000;

export interface ConnectedCache {
  cache: BaseVfs & Filesystem;
  coherence: Coherence;
  /** See `OpenSource.accept`. */
  acceptSource: () => Promise<boolean>;
  /** See `Remote.allowLogin`. */
  allowLogin?: () => void;
  /** See `LeaderFinder.suggest`. */
  addAddresses(addresses: string[]): void;
  close(): Promise<void>;
}

export interface ConnectOptions extends CachingOptions, SourceHooks {
  /** The caches with which this one shares `cacheSize`. */
  pool?: CachePool;
  /** See `CacheOptions.isOneOfMany`. */
  isOneOfMany?: boolean;
}

export function cacheFolderFor(options: CachingOptions): CacheFolder {
  return new CacheFolder(canonical(options.cacheDir ?? defaultCacheDir(parseSource(options).label)));
}

/** Opens the database, or makes a new one. A damaged database is set aside first. */
async function openStore(folder: CacheFolder, { onNotice }: CachingOptions): Promise<Store> {
  for (const deadlineMs = Date.now() + HANDOVER_MS; ; await sleep(systemClock, 20)) {
    try {
      folder.create();
      const store = folder.open();
      if ('damage' in store) {
        const aside = folder.setAside();
        onNotice?.(
          `the cache was damaged (${store.damage}). It is kept in ${aside}, with any unsent work, which "jcfs salvage" can copy out`,
        );
        continue;
      }
      return store;
    } catch (error) {
      if (!hasCode(error, 'EBUSY') || folder.liveMount || Date.now() > deadlineMs) throw error;
    }
  }
}

async function connect(source: Source, folder: CacheFolder, options: ConnectOptions): Promise<ConnectedCache> {
  const { cacheSize = DEFAULT_CACHE_BYTES, readOnly, accept, prefetch = true, log = silentLog, windowMs } = options;
  const store = await openStore(folder, options);
  const isNew = store.header.fields.identity === '';
  if (isIncompatible(store, options)) return connectEmptied(store, source, folder, options);
  // A new cache first tries the journal, and falls back below if the server turns out not to be a controller.
  const coherence = options.coherence ?? DEFAULT_COHERENCE[store.header.isJournalless ? 'otherServer' : 'controller'];
  const limit = {
    bytes: cacheSize,
    pool: options.pool,
    otherBytes: 'folder' in source ? () => folder.controllerStateBytes : undefined,
  };
  const onDamage = (reason: string): void => folder.markDamaged(reason);
  const appearance = { uid: options.uid, gid: options.gid, umask: options.umask, hasPrivateRoot: options.allowRoot };
  let [opened, cache]: [OpenSource?, BaseVfs?] = [];
  const close = (): Promise<void> => (cache?.close() ?? Promise.resolve(store.close())).finally(() => opened?.close());
  try {
    opened = await openSource(source, folder, { ...options, log });
    const mode = coherenceMode(coherence);
    const { vfs, start } = await mode.create(
      {
        store,
        clock: systemClock,
        log,
        limit,
        user: currentUser(),
        appearance,
        readOnly,
        accept,
        prefetch,
        onDamage,
        isOneOfMany: options.isOneOfMany,
      },
      // Not a spread, since a remote may have getters.
      Object.assign(opened.remote, {
        checkFirstIdentity: isNew
          ? (checkForAttached(options) ?? checkForOtherCache(folder, source, options))
          : undefined,
      }),
      windowMs,
    );
    cache = vfs;
    await start();
    if (windowMs !== undefined && !mode.hasWindow)
      throw new FsError('EINVAL', '--window is for --coherence close-to-open');
    const { allowLogin, finder } = opened.remote;
    const addAddresses = (addresses: string[]): void => finder?.suggest(addresses);
    return { cache: vfs, coherence, close, acceptSource: opened.accept, allowLogin, addAddresses };
  } catch (error) {
    const unsent = store.oplog.index.changes;
    await close();
    if (error instanceof NotAController && isNew && !options.coherence)
      return connect(source, folder, { ...options, coherence: DEFAULT_COHERENCE.otherServer });
    if (error instanceof CachedElsewhere) {
      adopt(folder, error.folder, options);
      return connect(source, folder, options);
    }
    if (error instanceof WrongExport && !options.cacheDir) switchExport(folder, error, unsent, options);
    throw error;
  }
}

/** An address may lead elsewhere by now, or from this machine, as one on loopback does. */
function checkForAttached({ attachment }: ConnectOptions): ((identity: Identity) => void) | undefined {
  if (!attachment) return undefined;
  return (identity) => {
    if (identity.export !== attachment().export) throw new FsError('ENXIO', 'another export is served at its address');
  };
}

/** Whether the cache was filled with a journal and the chosen mode follows none, or the other way round. */
function isIncompatible({ header }: Store, { coherence }: CachingOptions): boolean {
  return header.fields.identity !== '' && coherence !== undefined && followsJournal(coherence) === header.isJournalless;
}

/** Connects with an empty cache in place of an incompatible one, which is put back if connecting fails. */
async function connectEmptied(
  store: Store,
  source: Source,
  folder: CacheFolder,
  options: ConnectOptions,
): Promise<ConnectedCache> {
  const holdsWork = store.oplog.index.changes + store.unflushed.count > 0 || store.pins.all().length > 0;
  store.close();
  if (holdsWork)
    throw new FsError('EINVAL', 'the cache holds unsent work or pins, which need a journal: give another --cache-dir');
  const replacement = folder.replaceWithEmpty();
  // With the folder named, no other cache is adopted, which `undo` would overwrite.
  const connected = await connect(source, folder, { ...options, cacheDir: folder.path }).catch((error: unknown) => {
    replacement.undo();
    throw error;
  });
  replacement.commit();
  options.onNotice?.(`the cache starts empty, since --coherence ${options.coherence} cannot use what it held`);
  return connected;
}

/** A default cache folder is named after the address, so it must make way when the address serves another export. */
function switchExport(
  folder: CacheFolder,
  { cached, served }: WrongExport,
  unsent: number,
  { source, onNotice }: CachingOptions,
): void {
  const keptIn = folder.switchExport(cached, served);
  const work = unsent > 0 ? `, with ${counted(unsent, 'unsent change')} that wait for it to be served here again` : '';
  onNotice?.(
    `${source} serves another export now. The cache of the last one is kept in ${keptIn}${work}. If that export has only moved, mount it with --cache-dir ${quote(keptIn)} --accept`,
  );
}

/** Resolves once the cache can answer calls, which may be offline. */
export async function connectCache(folder: CacheFolder, options: ConnectOptions): Promise<ConnectedCache> {
  if ((options.cacheSize ?? MIN_CACHE_BYTES) < MIN_CACHE_BYTES)
    throw new FsError('EINVAL', 'the cache size must be at least 1M');
  const source = parseSource(options);
  adoptByFormerSource(folder, source, options);
  const undo = folder.prepareUndo();
  const mayTryAgain = (error: unknown): boolean =>
    isDamage(error) || (error instanceof WrongExport && !options.cacheDir);
  const connected = await connect(source, folder, options)
    .catch((error: unknown) => (mayTryAgain(error) ? connect(source, folder, options) : Promise.reject(error as Error)))
    .catch((cause: unknown) => {
      undo();
      const { code, message } = toFsError(cause);
      const isUnanswered =
        hasCode(cause, 'ENOTCONN', 'ETIMEDOUT') && 'address' in source && source.address.transport !== 'ssh';
      throw new FsError(
        code,
        `cannot use ${source.label}: ${message}${isUnanswered ? '. Check the address, whether it is tcp:// or tls://, and that "jcfs serve" is running' : ''}`,
        { cause },
      );
    });
  const { state, lastError } = connected.cache.status();
  if (state === 'offline')
    options.onNotice?.(
      `${source.label} is out of reach (${lastError ?? 'no answer yet'}): working offline from the cache`,
    );
  rememberCache(folder);
  if (options.onNotice) for (const notice of unsentElsewhere(folder)) options.onNotice(notice);
  return connected;
}

/** `options` are those of the mount. Resolves once the attached group's cache can answer calls, which may be offline. */
export async function connectAttached(
  folder: CacheFolder,
  attachment: () => Attachment,
  options: ConnectOptions,
): Promise<ConnectedCache> {
  const mounted = parseSource(options);
  if (!('address' in mounted)) throw new FsError('EINVAL', 'a mount of a folder reaches no groups');
  const [address, ...others] = addressesOfAttached(mounted.address, attachment());
  const source = { address, others, label: attachment().name };
  // The options of the mount point's own folder, and what the user has accepted for the source, do not pass on.
  const own = { ...options, attachment, cacheDir: folder.path, allowRoot: false, accept: false, isOneOfMany: true };
  return connect(source, folder, own).catch((error: unknown) =>
    isDamage(error) ? connect(source, folder, own) : Promise.reject(error as Error),
  );
}

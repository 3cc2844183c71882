import { createHash } from 'node:crypto';
import { existsSync, renameSync } from 'node:fs';
import { hostname } from 'node:os';
import { GiB, MiB } from '../base/bytes.js';
import { sleep, systemClock } from '../base/clock.js';
import { FsError, hasCode, toFsError } from '../base/errors.js';
import { type Log, silentLog } from '../base/log.js';
import { NotAController } from '../journal/identity.js';
import { isDamage } from '../store/damage.js';
import type { Store } from '../store/store.js';
import type { BaseVfs, CacheOptions } from '../vfs/cache/base-vfs.js';
import type { Filesystem } from '../vfs/filesystem.js';
import { WrongExport } from '../vfs/cache/wrong-export.js';
import { StrictVfs } from '../vfs/strict/strict-vfs.js';
import { JournaledVfs } from '../vfs/journaled/journaled-vfs.js';
import { currentUser } from '../host/account.js';
import { CacheFolder } from './cache-folder.js';
import { liveMountOf } from '../host/control-socket.js';
import { canonical, defaultCacheDir } from '../host/paths.js';
import { openSource, type OpenSource, parseSource, type Source, type SourceOptions } from './source.js';
import { counted } from '../base/units.js';

const DEFAULT_CACHE_BYTES = 10 * GiB;
const MIN_CACHE_BYTES = MiB;
/** A process whose mount has just gone may still be sending, or on its way out. */
const HANDOVER_MS = 10_000;

export type Coherence = 'journal' | 'strict' | 'close-to-open' | 'none';

export interface CachingOptions extends SourceOptions {
  /** An address, or a folder. */
  source: string;
  cacheDir?: string;
  cacheSize?: number;
  /** The default is `journal` with a controller, and `close-to-open` with any other server. */
  coherence?: Coherence;
  /** For `close-to-open`: how long what was checked is believed. */
  windowMs?: number;
  readOnly?: boolean;
  prefetch?: boolean;
  log?: Log;
  /** For what the user should know although all goes well. */
  onNotice?: (notice: string) => void;
}

export interface ConnectedCache {
  cache: BaseVfs & Filesystem;
  coherence: Coherence;
  /** Has the controller of a local folder accept it. Resolves to false if there is no such need. */
  acceptSource: () => Promise<boolean>;
  close(): Promise<void>;
}

const followsJournal = (coherence: Coherence): boolean => coherence === 'journal' || coherence === 'strict';

export function cacheFolderFor({ source, cacheDir }: CachingOptions): CacheFolder {
  return new CacheFolder(canonical(cacheDir ?? defaultCacheDir(parseSource(source).label)));
}

async function openStore(folder: CacheFolder, { onNotice }: CachingOptions): Promise<Store> {
  for (const deadlineMs = Date.now() + HANDOVER_MS; ; await sleep(systemClock, 20)) {
    try {
      folder.create();
      const store = folder.open();
      if ('damage' in store) {
        const aside = folder.setAside();
        onNotice?.(`the cache was damaged (${store.damage}). It is kept in ${aside}, with any unsent work`);
        continue;
      }
      return store;
    } catch (error) {
      if (!hasCode(error, 'EBUSY') || liveMountOf(folder) || Date.now() > deadlineMs) throw error;
    }
  }
}

async function build(
  coherence: Coherence,
  settings: CacheOptions,
  remote: OpenSource,
  windowMs?: number,
): Promise<[BaseVfs & Filesystem, () => Promise<void>]> {
  if (coherence === 'journal' || coherence === 'strict') {
    const vfs = new (coherence === 'strict' ? StrictVfs : JournaledVfs)({ ...settings, host: hostname() });
    return [vfs, () => vfs.start(remote)];
  }
  const [{ askIdentity, ForeignServer }, { ThroughVfs }] = await Promise.all([
    import('../remote/foreign.js'),
    import('../vfs/through/through-vfs.js'),
  ]);
  const controller = await askIdentity(remote, currentUser(), systemClock);
  const server = new ForeignServer({ ...remote, account: currentUser(), clock: systemClock });
  const vfs = new ThroughVfs({ ...settings, coherence, windowMs, server, controller, aname: remote.aname });
  return [vfs, () => vfs.start()];
}

async function connect(source: Source, folder: CacheFolder, options: CachingOptions): Promise<ConnectedCache> {
  const { cacheSize = DEFAULT_CACHE_BYTES, readOnly, prefetch = true, log = silentLog, windowMs } = options;
  const store = await openStore(folder, options);
  if (isKeptAnotherWay(store, options)) return connectEmptied(store, source, folder, options);
  const isNew = store.header.fields.identity === '';
  const coherence = options.coherence ?? (store.header.isJournalless ? 'close-to-open' : 'journal');
  const limit = { bytes: cacheSize, otherBytes: 'folder' in source ? () => folder.controllerStateBytes : undefined };
  const onDamage = (reason: string): void => folder.markDamaged(reason);
  let [remote, cache]: [OpenSource?, (BaseVfs & Filesystem)?] = [];
  const close = (): Promise<void> => (cache?.close() ?? Promise.resolve(store.close())).finally(() => remote?.close());
  try {
    remote = await openSource(source, folder, { ...options, log });
    const [built, start] = await build(
      coherence,
      { store, clock: systemClock, log, limit, user: currentUser(), readOnly, prefetch, onDamage },
      remote,
      windowMs,
    );
    cache = built;
    await start();
    if (windowMs !== undefined && coherence !== 'close-to-open')
      throw new FsError('EINVAL', '--window is for --coherence close-to-open');
    return { cache, coherence, close, acceptSource: async () => (await remote?.accept?.()) ?? false };
  } catch (error) {
    const unsent = store.oplog.index.changes;
    await close();
    if (error instanceof NotAController && isNew && !options.coherence)
      return connect(source, folder, { ...options, coherence: 'close-to-open' });
    if (error instanceof WrongExport && !options.cacheDir) exchange(folder, error, unsent, options);
    throw error;
  }
}

function isKeptAnotherWay({ header }: Store, { coherence }: CachingOptions): boolean {
  return header.fields.identity !== '' && coherence !== undefined && followsJournal(coherence) === header.isJournalless;
}

async function connectEmptied(
  store: Store,
  source: Source,
  folder: CacheFolder,
  options: CachingOptions,
): Promise<ConnectedCache> {
  const holdsWork = store.oplog.index.changes + store.unflushed.count > 0 || store.pins.all().length > 0;
  store.close();
  if (holdsWork)
    throw new FsError('EINVAL', 'the cache holds unsent work or pins, which need a journal: give another --cache-dir');
  const settle = folder.exchangeForEmpty();
  const connected = await connect(source, folder, options).catch((error: unknown) => {
    settle(false);
    throw error;
  });
  settle(true);
  options.onNotice?.(`the cache starts empty, since --coherence ${options.coherence} cannot use what it held`);
  return connected;
}

/** A folder that was chosen for the user makes way when its address comes to serve another export. */
function exchange(
  folder: CacheFolder,
  { cached, served }: WrongExport,
  unsent: number,
  { source, onNotice }: CachingOptions,
): void {
  const parked = (id: string): string => `${folder.path}-${createHash('sha256').update(id).digest('hex').slice(0, 8)}`;
  renameSync(folder.path, parked(cached));
  if (existsSync(parked(served))) renameSync(parked(served), folder.path);
  const work = unsent > 0 ? `, with ${counted(unsent, 'unsent change')} that wait for it to be served here again` : '';
  onNotice?.(`${source} serves another export now. The cache of the last one is kept in ${parked(cached)}${work}`);
}

/** Opens the cache, and resolves once it can serve. */
export async function connectCache(folder: CacheFolder, options: CachingOptions): Promise<ConnectedCache> {
  if ((options.cacheSize ?? MIN_CACHE_BYTES) < MIN_CACHE_BYTES)
    throw new FsError('EINVAL', 'the cache size must be at least 1M');
  const source = parseSource(options.source);
  const mayTryAgain = (error: unknown): boolean =>
    isDamage(error) || (error instanceof WrongExport && !options.cacheDir);
  const connected = await connect(source, folder, options)
    .catch((error: unknown) => (mayTryAgain(error) ? connect(source, folder, options) : Promise.reject(error as Error)))
    .catch((cause: unknown) => {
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
  return connected;
}

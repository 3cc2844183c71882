/**
 * The coherence modes: what each needs, which VFS implements it, and which mode is the default. To add a mode, add a
 * row to COHERENCE_MODES. The command line loads this file for the names, so each VFS is imported only when it is used.
 */
import { hostname } from 'node:os';
import { FsError } from '../base/errors.js';
import { currentUser } from '../host/account.js';
import type { Remote } from '../remote/link.js';
import type { BaseVfs, CacheOptions } from '../vfs/cache/base-vfs.js';
import type { Filesystem } from '../vfs/filesystem.js';

/** A VFS that has yet to connect, and the function that connects it. */
interface UnstartedVfs {
  vfs: BaseVfs & Filesystem;
  start: () => Promise<void>;
}

interface CoherenceMode {
  /** Whether the cache follows a controller's journal. Modes that differ in this cannot use each other's caches. */
  followsJournal: boolean;
  /** Whether file locks go to the server, which only the direct driver allows. */
  sharesLocks: boolean;
  /** Whether the option `windowMs` applies. */
  hasWindow: boolean;
  create(options: CacheOptions, remote: Remote, windowMs: number | undefined): Promise<UnstartedVfs>;
}

async function createJournaled(options: CacheOptions, remote: Remote): Promise<UnstartedVfs> {
  const { JournaledVfs } = await import('../vfs/journaled/journaled-vfs.js');
  const vfs = new JournaledVfs({ ...options, host: hostname() });
  return { vfs, start: () => vfs.start(remote) };
}

async function createStrict(options: CacheOptions, remote: Remote): Promise<UnstartedVfs> {
  const { StrictVfs } = await import('../vfs/strict/strict-vfs.js');
  const vfs = new StrictVfs({ ...options, host: hostname() });
  return { vfs, start: () => vfs.start(remote) };
}

async function createThrough(
  options: CacheOptions & { coherence: 'close-to-open' | 'none'; windowMs?: number },
  remote: Remote,
): Promise<UnstartedVfs> {
  const [{ askIdentity, askLeadersIdentity, ForeignServer, LeaderRoute }, { ThroughVfs }] = await Promise.all([
    import('../remote/foreign.js'),
    import('../vfs/through/through-vfs.js'),
  ]);
  const [account, { clock }] = [currentUser(), options];
  const controller = await askLeadersIdentity(remote, account, clock).catch((error: unknown) => {
    // A cache that has been connected before may start offline.
    if (options.store.header.fields.identity === '') throw error;
    return undefined;
  });
  if (remote.checkFirstIdentity && !controller) throw new FsError('ENOTCONN', 'no controller answers at its address');
  if (controller) remote.checkFirstIdentity?.(controller);
  const route = remote.finder && new LeaderRoute(remote.finder, clock);
  const whyUnavailable = async (): Promise<string | undefined> =>
    (await askIdentity(remote, account, clock))?.unavailable;
  const capabilities = controller && (controller.capabilities ?? []);
  const server = new ForeignServer({ ...remote, account, clock, whyUnavailable, capabilities, route });
  const vfs = new ThroughVfs({ ...options, server, controller, aname: remote.aname, finder: remote.finder });
  return { vfs, start: () => vfs.start() };
}

export const COHERENCE_MODES = {
  journal: { followsJournal: true, sharesLocks: false, hasWindow: false, create: createJournaled },
  strict: { followsJournal: true, sharesLocks: true, hasWindow: false, create: createStrict },
  'close-to-open': {
    followsJournal: false,
    sharesLocks: false,
    hasWindow: true,
    create: (options, remote, windowMs) => createThrough({ ...options, coherence: 'close-to-open', windowMs }, remote),
  },
  none: {
    followsJournal: false,
    sharesLocks: false,
    hasWindow: false,
    create: (options, remote) => createThrough({ ...options, coherence: 'none' }, remote),
  },
} satisfies Record<string, CoherenceMode>;

export type Coherence = keyof typeof COHERENCE_MODES;

/** Throws for an unknown name, which a caller of the library can pass. */
export function coherenceMode(name: Coherence): CoherenceMode {
  if (Object.hasOwn(COHERENCE_MODES, name)) return COHERENCE_MODES[name];
  throw new FsError('EINVAL', `"${name}" is not a coherence mode: use ${Object.keys(COHERENCE_MODES).join(', ')}`);
}

/** The mode for each kind of server, unless the user chooses one. */
export const DEFAULT_COHERENCE = { controller: 'journal', otherServer: 'close-to-open' } as const;

/** `name` may come from the status of a newer jcfs, and so be unknown here. */
export const followsJournal = (name: string): boolean =>
  Object.hasOwn(COHERENCE_MODES, name) && COHERENCE_MODES[name as Coherence].followsJournal;

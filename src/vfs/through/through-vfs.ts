import type { DiskSpace, NewObject, Xattr } from '../../base/attributes.js';
import { type Cancel, every } from '../../base/clock.js';
import { FsError, hasCode, isConnectionRejected, isDefinitive, Unreachable, unless } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import { SharedMutex } from '../../base/waiting.js';
import { PROTOCOL_VERSION } from '../../journal/control-tree.js';
import type { GroupDescription } from '../../journal/group.js';
import { type Identity, parseIdentity } from '../../journal/identity.js';
import { type ForeignServer, type ForeignStat, UNKNOWN_SPACE } from '../../remote/foreign.js';
import { isNamedByController, journallessExportName } from '../../store/export-name.js';
import { ROOT_INO } from '../../store/nodes.js';
import { BaseVfs, type CacheOptions, type LinkStatus, START_WAIT_MS } from '../cache/base-vfs.js';
import type { OpenConflict } from '../cache/open-conflict.js';
import {
  type Caller,
  type ChangeRequest,
  checkStillWanted,
  type Filesystem,
  type Handles,
  type ListedEntry,
  type OpenedFile,
  type Entry,
  type WriteOptions,
  type XattrCondition,
} from '../filesystem.js';
import { WrongExport } from '../cache/wrong-export.js';
import { offerEntries } from '../cache/cached-reads.js';
import { ClockChecks } from './clock-checks.js';
import { Flusher } from './flusher.js';
import { MetadataCalls } from './metadata-calls.js';
import { Listings } from './listings.js';
import { Lookups, type Timeouts } from './lookups.js';
import { MetadataCache } from './metadata-cache.js';
import { OpenFiles } from './open-files.js';
import { Renewals } from './renewals.js';
import { Transfers } from './transfers.js';

/** Without --window, every open is checked with the server, and names and attributes are trusted for this long. */
const NAMES_MS = 1000;
const RECONNECT_MS = 2000;

export interface ThroughOptions extends CacheOptions {
  coherence: 'close-to-open' | 'none';
  windowMs?: number;
  server: ForeignServer;
  aname: string;
  /** The server's identity, if it is a controller. It says whose files are shown as the mounting user's. */
  controller?: Identity;
  /** For the status. */
  finder?: { group: GroupDescription | undefined } | undefined;
}

/**
 * The filesystem of the modes `close-to-open` and `none`, which work with any 9P server. There is no journal and no
 * oplog: each change is written through to the server before the call returns, and what is cached is checked with the
 * server when it times out.
 */
export class ThroughVfs extends BaseVfs implements Filesystem {
  readonly handles: Handles;
  readonly missingNameValidMs = 0;

  readonly #options: ThroughOptions;
  readonly #server: ForeignServer;
  readonly #timeouts: Timeouts;
  readonly #metadataCache: MetadataCache;
  readonly #renewals: Renewals;
  readonly #lookups: Lookups;
  readonly #files: OpenFiles;
  readonly #transfers: Transfers;
  readonly #metadataCalls: MetadataCalls;
  readonly #flusher: Flusher;
  readonly #clockChecks: ClockChecks;
  /** Requests name files by path. A rename changes paths, so it takes this exclusively, and other calls share it. */
  readonly #paths = new SharedMutex();
  #identity: Identity | undefined;
  #stopReconnecting: Cancel | undefined;

  constructor(options: ThroughOptions) {
    super(options);
    const { context, shared } = this;
    const { server, coherence, windowMs, clock } = (this.#options = options);
    const caches = coherence !== 'none';
    const timeouts = (this.#timeouts = {
      caches,
      names: caches ? (windowMs ?? NAMES_MS) : 0,
      opens: caches ? (windowMs ?? 0) : 0,
    });
    const metadataCache = (this.#metadataCache = new MetadataCache(context, shared));
    const listings = new Listings(context, server, metadataCache, shared.evictor);
    const renewals = (this.#renewals = new Renewals(context, server, metadataCache, listings, timeouts.names));
    const lookups = (this.#lookups = new Lookups(context, server, metadataCache, listings, renewals, timeouts));
    const files = (this.#files = new OpenFiles(context, server, metadataCache, lookups, shared.evictor, timeouts));
    metadataCache.protectPrograms((ino) => files.mayBeRunning(ino));
    this.#server = server;
    this.#transfers = new Transfers(
      context,
      { server, files, metadataCache, lookups, evictor: shared.evictor },
      timeouts,
      options.prefetch === true,
    );
    this.#clockChecks = new ClockChecks(
      context,
      server,
      options.controller?.capabilities?.includes('clock') === true,
      clock,
    );
    this.#metadataCalls = new MetadataCalls(context, {
      clockChecks: this.#clockChecks,
      server,
      metadataCache,
      lookups,
      files,
      permissions: shared.permissions,
    });
    this.#flusher = new Flusher(context, server, metadataCache, files, this.#paths);
    this.handles = {
      allowsSharedMaps: true,
      open: async (ino, request, caller) => {
        if (request.write || request.truncate) this.#checkWritable(caller);
        const open = (): Promise<OpenedFile> => files.open(ino, request, caller);
        const opened = await (context.store.nodes.get(ino).mayBeSynthetic && !request.truncate
          ? open()
          : this.#paths.shared(open));
        // The kernel must have dropped the file's old size and pages before the program reads.
        await context.kernel.nodeSettled(ino);
        return opened;
      },
      create: (entry, mode, request, caller) =>
        this.#runEdit(caller, (metadataCalls) => metadataCalls.createAndOpen(entry, mode, request, caller)),
      release: (handle) => files.release(handle),
    };
    const { identity } = context.store.header.fields;
    this.#identity = identity ? parseIdentity(identity) : undefined;
    server.onConnected((root) => this.#storeConnection(root));
    server.onFailure(() => {
      try {
        metadataCache.suspectRecentBytes();
      } catch (error) {
        context.report(error);
      }
    });
  }

  async start(): Promise<void> {
    const { clock } = this.context;
    const mayStartOffline = this.#identity !== undefined && (this.#timeouts.caches || this.#options.isOneOfMany);
    const connecting = this.#server
      .connect()
      .then(() => this.#clockChecks.check())
      .catch((error: unknown) => {
        if (!mayStartOffline || isConnectionRejected(error)) throw error;
      });
    await new Promise((resolve, reject) => {
      const cancel = mayStartOffline ? clock.after(START_WAIT_MS, () => resolve(undefined)) : undefined;
      connecting.then(resolve, reject).finally(cancel);
    });
    this.#stopReconnecting = every(clock, RECONNECT_MS, () => void this.#server.connect().catch(() => undefined));
    this.shared.gc.start();
  }

  /** No change is ever unsent, so a sync only has to flush the server and expire what is cached. */
  async sync(): Promise<OpenConflict[]> {
    const { kernel, store } = this.context;
    // The first try may join one in the background, which began before the export was back.
    await unless(['ENODEV'], this.#server.connect())
      .then((attached) => attached ?? this.#server.connect())
      .catch((error: unknown) => Promise.reject(new Unreachable(error)));
    await Promise.all([this.#server.stat([]), this.#clockChecks.check()]);
    await this.flush();
    this.#metadataCache.expireAll();
    // Only open files need refreshing here. Any other file is checked at its next open.
    await Promise.all(this.#files.openInos().map((ino) => this.refresh(ino)));
    for (const ino of kernel.isAttached ? [ROOT_INO, ...kernel.heldInos()] : []) {
      kernel.nodeChanged(ino);
      for (const entry of store.entries.entriesOf(ino)) kernel.invalidateName(entry, false);
    }
    await kernel.settled();
    return [];
  }

  /** Each write reached the server before it returned, but may not be on the server's disk yet. */
  flush(): Promise<void> {
    return this.#flusher.flushAll();
  }

  validMs(ino: number): number {
    return Math.max(0, this.#timeouts.names - this.#metadataCache.ageMs(ino));
  }

  refresh(ino: number): Promise<void> {
    return this.#paths.shared(() => this.#lookups.refresh(ino));
  }

  async lookup(entry: Entry): Promise<number> {
    this.checkUndamaged();
    this.#clockChecks.checkIfDue();
    return this.#paths.shared(() => this.#lookups.lookup(entry));
  }

  async list(folder: number, afterOffset: number, accept: (entry: ListedEntry) => boolean): Promise<void> {
    if (afterOffset === 0 || !this.context.store.nodes.get(folder).listed)
      await this.#paths.shared(() => this.#lookups.list(folder));
    offerEntries(this.context.store, folder, afterOffset, accept);
  }

  async read(ino: number, offset: number, length: number, caller: Caller): Promise<Buffer> {
    this.checkUndamaged();
    const data = await this.#runTransfer(ino, caller, () => this.#transfers.read(ino, offset, length, caller));
    if (offset === 0) this.context.uses.noteStart(ino, data);
    return data;
  }

  async readLink(ino: number): Promise<Name> {
    await this.refresh(ino);
    const { target } = this.context.store.nodes.get(ino).metadata;
    if (target !== undefined && this.#timeouts.caches) return target;
    const found = await this.#paths.shared(() => this.#server.readLink(this.#metadataCache.pathOf(ino)));
    this.#metadataCache.noteTarget(ino, found);
    return found;
  }

  async xattrs(ino: number): Promise<Xattr[]> {
    if (this.context.store.nodes.get(ino).liveness !== 'alive') return this.acls(ino);
    const ask = (): Promise<Xattr[]> =>
      this.#server.call('read', (calls) => calls.xattrs(this.#metadataCache.pathOf(ino)));
    return [...this.acls(ino), ...(await this.#paths.shared(ask))];
  }

  diskSpace(): Promise<DiskSpace> {
    return this.#lookups.askOrFallBack(
      () => this.#server.call('read', (calls) => calls.diskSpace()),
      () => UNKNOWN_SPACE,
    );
  }

  async create(entry: Entry, what: NewObject, caller: Caller): Promise<number> {
    return this.#runEdit(caller, (metadataCalls) => metadataCalls.create(entry, what));
  }

  async link(entry: Entry, ino: number, caller: Caller): Promise<void> {
    await this.#runEdit(caller, (metadataCalls) => metadataCalls.link(entry, ino));
  }

  async remove(entry: Entry, isFolder: boolean, caller: Caller): Promise<void> {
    await this.#runEdit(caller, (metadataCalls) => metadataCalls.remove(entry, isFolder));
  }

  async rename(from: Entry, to: Entry, mayReplace: boolean, caller: Caller): Promise<void> {
    await this.#runEdit(caller, (metadataCalls) => metadataCalls.rename(from, to, mayReplace), 'exclusive');
  }

  async write(ino: number, offset: number, data: Buffer, options: WriteOptions, caller: Caller): Promise<number> {
    this.#checkWritable(caller);
    return this.#runTransfer(ino, caller, () => this.#transfers.write(ino, offset, data, options, caller));
  }

  async change(ino: number, request: ChangeRequest, caller: Caller): Promise<void> {
    await this.#runEdit(caller, (metadataCalls) =>
      metadataCalls.change(ino, this.withServerTimes(ino, request), caller),
    );
  }

  async setXattr(
    ino: number,
    name: Name,
    value: Buffer | undefined,
    must: XattrCondition,
    caller: Caller,
  ): Promise<void> {
    await this.#runEdit(caller, (metadataCalls) => metadataCalls.setXattr(ino, name, value, must));
  }

  fsync(ino: number): Promise<void> {
    return this.#flusher.flush(ino);
  }

  protected get identity(): Identity {
    if (!this.#identity) throw new FsError('ENOTCONN', 'this cache has never been connected');
    return this.#identity;
  }

  protected get isOnline(): boolean {
    return this.#server.roundTripMs !== undefined;
  }

  protected linkStatus(): LinkStatus {
    const { failure, traffic, roundTripMs = null } = this.#server;
    const group = this.#options.finder?.group;
    const state = this.isOnline ? 'online' : 'offline';
    return {
      state,
      refused: isConnectionRejected(failure),
      roundTripMs,
      journalLag: 0,
      conflicts: 0,
      ...(group && { group }),
      ...traffic,
      ...this.#lookups.counts,
      lastError: failure?.message ?? null,
    };
  }

  protected async disconnect(): Promise<void> {
    this.#stopReconnecting?.();
    this.#server.close();
  }

  #storeConnection(root: ForeignStat): void {
    const { store } = this.context;
    const { aname, controller } = this.#options;
    const exported = journallessExportName(controller, aname, root.backingId);
    const known = this.#identity?.export;
    // A controller that was unreachable at startup gave no identity, so the name that it gave before cannot be checked.
    const isSame = known === undefined || known === exported || (!controller && isNamedByController(known));
    if (!isSame) throw new WrongExport(known, exported);
    const foreign = {
      jcfs: PROTOCOL_VERSION,
      export: exported,
      readOnly: false,
      trustIds: true,
      uid: 0,
      gid: 0,
      groups: [],
      lacks: [],
    };
    const identity = controller ? { ...controller, export: exported } : (this.#identity ?? foreign);
    this.#metadataCache.suspectRecentBytes();
    store.transaction(() => {
      store.header.update({ identity: JSON.stringify(identity) });
      this.#metadataCache.expireAll();
      this.#metadataCache.noteRoot(root);
    });
    this.#identity = identity;
  }

  #runEdit<T>(
    caller: Caller,
    edit: (metadataCalls: MetadataCalls) => Promise<T>,
    how: 'shared' | 'exclusive' = 'shared',
  ): Promise<T> {
    return this.#paths[how](async () => {
      this.#checkWritable(caller);
      return this.#renewals
        .duringEdit(() => edit(this.#metadataCalls))
        .catch((error: unknown) => {
          // The edit may have taken effect, or have failed because the cached names are out of date.
          if (!isDefinitive(error) || hasCode(error, 'EEXIST')) this.#metadataCache.expireAll();
          throw error;
        });
    });
  }

  /** A device's transfer takes no lock on the paths: it may block forever, and a device is never reopened by path. */
  #runTransfer<T>(ino: number, caller: Caller, transfer: () => Promise<T>): Promise<T> {
    return this.#files.get(ino, caller)?.isDevice ? transfer() : this.#paths.shared(transfer);
  }

  #checkWritable(caller: Caller): void {
    this.checkUndamaged();
    checkStillWanted(caller);
    if (this.readOnly) throw new FsError('EROFS');
  }
}

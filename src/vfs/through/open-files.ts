import { isFile } from '../../base/attributes.js';
import type { Cancel } from '../../base/clock.js';
import { FsError, hasCode } from '../../base/errors.js';
import type { Effect, ForeignFile, ForeignServer, ForeignStat } from '../../remote/foreign.js';
import { BLOCK_BYTES, WHOLE_FILE } from '../../store/extents.js';
import { type CachedNode, sizeOf } from '../../store/nodes.js';
import type { Context } from '../cache/context.js';
import type { Evictor } from '../cache/evictor.js';
import type { Caller, OpenedFile, OpenRequest } from '../filesystem.js';
import { interruptibly } from './interruption.js';
import type { Lookups, Timeouts } from './lookups.js';
import { couldBeUnchanged, type MetadataCache } from './metadata-cache.js';

export interface OpenFile {
  readonly ino: number;
  readonly request: OpenRequest;
  /** The file may be synthetic, so each read or write goes to this open's own fid, and nothing is cached. */
  readonly isDevice: boolean;
}

/** The server's side of an open file. */
interface FidState {
  /** Absent for as long as the cache can answer every read. */
  fid: Promise<ForeignFile> | undefined;
  /** See `ForeignFile.idInGroup`. It outlasts a failure to reopen the file. */
  idInGroup?: bigint | undefined;
  /** Reopening by path found another file or none, so the open file fails with ESTALE from then on. */
  isStale: boolean;
  /** The handle, and each call that `keepingOpen` runs. The fid is closed when none is left. */
  users: number;
  /** A file without a fid has only its cached bytes once it is replaced, so those are kept from eviction until this is called. */
  stopSparing: Cancel | undefined;
}

/** The files that programs have open, and the fids behind them. A read-only open of a cached file needs no fid. */
export class OpenFiles {
  readonly #open = new Map<number, OpenFile>();
  readonly #fids = new WeakMap<OpenFile, FidState>();
  #lastHandle = 0;

  constructor(
    private readonly context: Context,
    private readonly server: ForeignServer,
    private readonly metadataCache: MetadataCache,
    private readonly lookups: Lookups,
    private readonly evictor: Evictor,
    private readonly timeouts: Timeouts,
  ) {}

  async open(ino: number, request: OpenRequest, caller: Caller): Promise<OpenedFile> {
    const { store } = this.context;
    const { metadataCache, timeouts } = this;
    const isServedHere = (): boolean => {
      const node = store.nodes.get(ino);
      const isWhole = store.extents.gaps(ino, { start: 0, end: sizeOf(node) }).length === 0;
      return timeouts.caches && !request.write && !request.truncate && !node.mayBeSynthetic && isWhole;
    };
    const mayBlock = store.nodes.get(ino).mayBeSynthetic;
    const open = (signal?: AbortSignal): Promise<ForeignFile | undefined> =>
      this.#openOnServer(
        ino,
        request,
        () => !isServedHere(),
        signal,
        !mayBlock && !request.truncate && !isServedHere(),
      );
    const ask = async (): Promise<ForeignFile | null> =>
      (await (mayBlock ? interruptibly(this.context.clock, this.server, caller, open) : open())) ?? null;
    const isTrusted = metadataCache.ageMs(ino) < timeouts.opens && isServedHere();
    if (isTrusted) this.lookups.countHit();
    const fid = isTrusted
      ? null
      : await this.lookups.askOrFallBack(ask, () => (request.write || request.truncate ? undefined : null));
    const isDevice = fid !== null && store.nodes.get(ino).mayBeSynthetic;
    if (request.truncate) metadataCache.noteOwnChange(ino, { size: 0 });
    return this.adopt(ino, request, fid ?? undefined, isDevice);
  }

  /** Registers an open file, and gives it a handle. The fid is closed when the handle is released. */
  adopt(ino: number, request: OpenRequest, fid: ForeignFile | undefined, isDevice: boolean): OpenedFile {
    const file = { ino, request, isDevice };
    this.#open.set(++this.#lastHandle, file);
    const stopSparing = fid ? undefined : this.evictor.spareBytes(ino, WHOLE_FILE);
    this.#fids.set(file, { fid: fid && Promise.resolve(fid), isStale: false, users: 1, stopSparing });
    return { handle: this.#lastHandle, isDevice, caching: isDevice || !this.timeouts.caches ? 'never' : 'keep' };
  }

  async release(handle: number): Promise<void> {
    const file = this.#open.get(handle);
    this.#open.delete(handle);
    if (file) await this.#letGo(file);
  }

  /** Runs work that uses another program's open file, which that program may close at any moment. */
  async keepingOpen<T>(file: OpenFile | undefined, work: () => Promise<T>): Promise<T> {
    if (!file) return work();
    (this.#fids.get(file) as FidState).users++;
    return work().finally(() => this.#letGo(file));
  }

  get(ino: number, { handle = 0 }: Caller): OpenFile | undefined {
    const file = this.#open.get(handle);
    return file?.ino === ino ? file : undefined;
  }

  ofNode(ino: number): OpenFile[] {
    return [...this.#open.values()].filter((file) => file.ino === ino);
  }

  /** Whether the file is a program or a library that is open, and not for writing. */
  mayBeRunning(ino: number): boolean {
    const files = this.context.uses.headerOf(ino) ? this.ofNode(ino) : [];
    return files.length > 0 && files.every(({ request }) => !request.write);
  }

  openInos(): number[] {
    return [...new Set([...this.#open.values()].map(({ ino }) => ino))];
  }

  /** Whether the file has a live fid, and that stays with the file whatever becomes of its name. */
  async fidFollowsFile(file: OpenFile): Promise<boolean> {
    const fid = await (this.#fids.get(file) as FidState).fid?.catch(() => undefined);
    return fid?.isConnected === true && fid.followsFile;
  }

  /** The file's fid. Opens the file on the server if it has no fid yet, or if the fid's connection has ended. */
  async fidOf(file: OpenFile): Promise<ForeignFile> {
    const state = this.#fids.get(file) as FidState;
    const earlier = state.fid;
    const fid = await earlier?.catch(() => undefined);
    if (fid?.isConnected) return fid;
    const id = (state.idInGroup ??= fid?.idInGroup);
    // The state of a synthetic file ended with its fid, so reopening it would not continue the same stream.
    const mayBeStream = file.isDevice && !file.request.truncate && id === undefined;
    if (mayBeStream && this.context.store.nodes.get(file.ino).mayBeSynthetic) throw new FsError('EIO');
    // Servers reuse qids, so an equal qid does not prove that the path still leads to the same file.
    const known = this.context.store.nodes.get(file.ino);
    const checkSame = (stat: ForeignStat): true => {
      if (!couldBeUnchanged(known, stat)) throw new FsError('ESTALE');
      return true;
    };
    if (state.isStale) throw new FsError('ESTALE');
    if (state.fid === earlier) {
      const request = { ...file.request, truncate: false };
      const byPath = (): Promise<ForeignFile> =>
        this.#openOnServer(file.ino, request, checkSame) as Promise<ForeignFile>;
      state.fid =
        id === undefined ? byPath() : this.#reopenById(file.ino, id, request).then((found) => found ?? byPath());
      state.fid.catch((error: unknown) => (state.isStale = hasCode(error, 'ESTALE')));
    }
    return state.fid as Promise<ForeignFile>;
  }

  /** Runs the work on the file's fid, and on a new one if a group's leader changes: see `ForeignServer.repeating`. */
  withFid<T>(file: OpenFile, effect: Effect, work: (fid: ForeignFile) => Promise<T>): Promise<T> {
    return this.server.repeating(effect, async () => work(await this.fidOf(file)));
  }

  async #reopenById(ino: number, id: bigint, request: OpenRequest): Promise<ForeignFile | undefined> {
    const { server, metadataCache } = this;
    const { file, stat } = (await server.reopen(id, { ...request, append: false })) ?? {};
    if (!file || !stat) return undefined;
    try {
      // A group that was rebuilt from an old copy gives out ids again, so the id alone proves too little.
      const node = this.context.store.nodes.get(ino);
      const hasItsSize = sizeOf(node) > 0 && stat.attributes.size === sizeOf(node);
      if (hasItsSize || (await server.stat(metadataCache.pathOf(ino)))?.backingId === stat.backingId) return file;
      throw new FsError('ESTALE');
    } catch (error) {
      file.close();
      throw error;
    }
  }

  async #letGo(file: OpenFile): Promise<void> {
    const state = this.#fids.get(file) as FidState;
    if (--state.users > 0) return;
    state.stopSparing?.();
    (await state.fid?.catch(() => undefined))?.close();
  }

  async #openOnServer(
    ino: number,
    request: OpenRequest,
    isNeeded: (stat: ForeignStat) => boolean,
    signal?: AbortSignal,
    isSurelyNeeded = false,
  ): Promise<ForeignFile | undefined> {
    const { store } = this.context;
    // On ESTALE the kernel looks the name up again, and opens what is there now.
    const replaced = (stat: ForeignStat | undefined): FsError => {
      this.metadataCache.noteEntry(store.entryOf(ino), stat);
      return new FsError('ESTALE');
    };
    const vet = (stat: ForeignStat): boolean => {
      if (!this.metadataCache.isSameFile(store.nodes.get(ino), stat) || !isFile(stat.attributes.mode))
        throw replaced(stat);
      this.metadataCache.noteStat(ino, stat);
      return isNeeded(stat);
    };
    // Appends are written at the cached size, since the older 9P dialects cannot open a file for appending.
    const access = { ...request, append: false };
    try {
      const opened = isSurelyNeeded ? await this.#openWithHead(ino, access, vet) : undefined;
      return opened ?? (await this.server.open(this.metadataCache.pathOf(ino), access, vet, signal));
    } catch (error) {
      throw hasCode(error, 'ENOENT') ? replaced(undefined) : error;
    }
  }

  /** Opens the file in one round trip, and caches it if it is small. Resolves to undefined if the server cannot do that. */
  async #openWithHead(
    ino: number,
    access: OpenRequest,
    vet: (stat: ForeignStat) => unknown,
  ): Promise<ForeignFile | undefined> {
    const { nodes } = this.context.store;
    const wantsHead = this.timeouts.caches && !access.write && sizeOf(nodes.get(ino)) <= BLOCK_BYTES;
    let vetted: CachedNode | undefined;
    const { file, head } =
      (await this.server.openAtOnce(this.metadataCache.pathOf(ino), access, wantsHead ? BLOCK_BYTES : 0, (stat) => {
        const isLatest = this.metadataCache.isLatest(ino, stat);
        vet(stat);
        if (isLatest) vetted = nodes.get(ino);
      })) ?? {};
    try {
      if (
        vetted &&
        head?.length === sizeOf(vetted) &&
        !vetted.mayBeSynthetic &&
        nodes.find(ino)?.version === vetted.version
      ) {
        this.metadataCache.noteFetched(vetted);
        this.evictor.keepIfRoom(ino, 0, head);
      }
      return file;
    } catch (error) {
      file?.close();
      throw error;
    }
  }
}

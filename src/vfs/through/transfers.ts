import { MiB, NO_BYTES, type Range } from '../../base/bytes.js';
import { FsError, ignoreDefinitive } from '../../base/errors.js';
import type { ForeignFile, ForeignServer, ForeignStat } from '../../remote/foreign.js';
import { BLOCK_BYTES } from '../../store/extents.js';
import { sizeOf } from '../../store/nodes.js';
import type { Context } from '../cache/context.js';
import type { Evictor } from '../cache/evictor.js';
import type { Caller, WriteOptions } from '../filesystem.js';
import { readHeld } from '../cache/cached-reads.js';
import { interruptibly } from './interruption.js';
import type { Lookups, Timeouts } from './lookups.js';
import { hasSameContentStamp, type MetadataCache } from './metadata-cache.js';
import type { OpenFile, OpenFiles } from './open-files.js';

const MAX_AHEAD_BYTES = 4 * MiB;

/** Moves file data: reads go through the cache, and writes go straight to the server. */
export class Transfers {
  /** The fetch that is under way for each file. Other reads wait for it before they fetch more. */
  readonly #fetches = new Map<number, Promise<unknown>>();

  constructor(
    private readonly context: Context,
    private readonly parts: {
      server: ForeignServer;
      files: OpenFiles;
      metadataCache: MetadataCache;
      lookups: Lookups;
      evictor: Evictor;
    },
    private readonly timeouts: Timeouts,
    private readonly readsAhead: boolean,
  ) {}

  async read(ino: number, offset: number, length: number, caller: Caller): Promise<Buffer> {
    const { nodes, extents } = this.context.store;
    const { files, lookups } = this.parts;
    const file = this.#opened(ino, caller);
    const { liveness, metadata, mayBeSynthetic } = nodes.get(ino);
    // The cached size of a nameless file is the true size: nobody else can change it, and a truncation may have been
    // emulated.
    if (liveness !== 'alive' && !mayBeSynthetic)
      length = Math.max(0, Math.min(length, metadata.attributes.size - offset));
    if (file.isDevice)
      return files.withFid(file, 'read', (fid) =>
        this.#interruptibly(caller, (signal) => fid.readOnce(offset, length, signal)),
      );
    if (!this.timeouts.caches) return this.#readFromServer(file, offset, length);
    for (;;) {
      const range = { start: offset, end: Math.min(offset + length, sizeOf(nodes.get(ino))) };
      if (range.start >= range.end) return NO_BYTES;
      const held = extents.overlapping(ino, range);
      const data = extents.gaps(ino, range, held).length === 0 ? readHeld(this.context, ino, range, held) : undefined;
      if (data) lookups.countHit();
      if (data) return data;
      const underWay = this.#fetches.get(ino);
      if (!underWay) return this.#fetch(file, range);
      await underWay;
    }
  }

  async write(ino: number, offset: number, data: Buffer, { append }: WriteOptions, caller: Caller): Promise<number> {
    const { store, clock, kernel } = this.context;
    const file = this.#opened(ino, caller);
    const { ioLimit } = await this.parts.files.fidOf(file);
    const start = append ? sizeOf(store.nodes.get(ino)) : offset;
    let count = 0;
    let stat: ForeignStat | undefined;
    // The kernel often asks for a stat right after a write.
    const wantsStat = !file.isDevice && this.parts.server.isDistantController;
    const sendSome = async (fid: ForeignFile): Promise<[number, ForeignStat | undefined]> => {
      const write = (signal?: AbortSignal): Promise<number> =>
        fid.writeOnce(start + count, data.subarray(count), signal);
      const writing = file.isDevice ? this.#interruptibly(caller, write) : write();
      return wantsStat ? fid.withStat(writing) : [await writing, undefined];
    };
    const send = async (): Promise<number> => {
      try {
        for (let isDone = false; !isDone;) {
          let taken: number;
          stat = undefined;
          [taken, stat] = await this.parts.files.withFid(file, 'change', sendSome);
          count += taken;
          // A short write to a device ends the call. An ordinary empty file also counts as a device, and must get every
          // byte, so a write that only hit the I/O limit goes on.
          isDone = count === data.length || (file.isDevice && taken < ioLimit);
          if (taken === 0 && !isDone) throw new FsError('EIO', 'the server takes no more bytes');
        }
        return count;
      } finally {
        const size = Math.max(sizeOf(store.nodes.get(ino)), count > 0 ? start + count : 0);
        const time = clock.stamp();
        if (stat?.attributes.size === size) this.parts.metadataCache.noteOwnChangeWithStat(ino, stat);
        else this.parts.metadataCache.noteOwnChange(ino, { size, mtime: time, ctime: time });
        if (start !== offset) kernel.nodeChanged(ino, { start: Math.min(start, offset), end: Number.MAX_SAFE_INTEGER });
      }
    };
    return this.parts.metadataCache.whileWriting(ino, send);
  }

  #fetch(file: OpenFile, range: Range): Promise<Buffer> {
    const { nodes, extents } = this.context.store;
    const { evictor, lookups, metadataCache } = this.parts;
    const node = nodes.get(file.ino);
    const start = range.start - (range.start % BLOCK_BYTES);
    const isSequential =
      this.readsAhead && start > 0 && extents.overlapping(node.ino, { start: start - 1, end: start }).length > 0;
    const ahead = isSequential ? Math.min(4 * start, MAX_AHEAD_BYTES, evictor.limitBytes / 4) : 0;
    const end = Math.min(sizeOf(node), Math.ceil((range.end + ahead) / BLOCK_BYTES) * BLOCK_BYTES);
    const fetch = async (): Promise<Buffer> => {
      const data = await this.#readFromServer(file, start, end - start);
      // A short read means that the file has changed since its attributes were checked, so the bytes are not cached.
      const isThatVersion = data.length === end - start && nodes.find(node.ino)?.version === node.version;
      if (data.length < end - start) metadataCache.expire(node.ino);
      metadataCache.noteFetched(node);
      // The bytes of a lost file cannot be evicted, so those of a large one are not stored.
      const mayStay = node.liveness !== 'lost' || sizeOf(node) <= evictor.limitBytes / 4;
      if (isThatVersion && mayStay) evictor.keepIfRoom(node.ino, start, data);
      extents.noteUse(extents.overlapping(node.ino, range));
      return data.subarray(range.start - start, range.end - start);
    };
    const fetching = fetch().finally(() => this.#fetches.delete(node.ino));
    lookups.countMiss();
    this.#fetches.set(node.ino, Promise.allSettled([fetching]));
    return fetching;
  }

  #readFromServer(file: OpenFile, offset: number, length: number): Promise<Buffer> {
    return this.parts.files.withFid(file, 'read', (fid) => this.#readThrough(fid, file, offset, length));
  }

  /** A running program gets ESTALE rather than the bytes of another build, if its file has been overwritten in place. */
  async #readThrough(fid: ForeignFile, file: OpenFile, offset: number, length: number): Promise<Buffer> {
    const { store, uses } = this.context;
    const header = this.parts.files.mayBeRunning(file.ino) ? uses.headerOf(file.ino) : undefined;
    if (!header) return fid.read(offset, length);
    const [data, stat] = await Promise.all([fid.read(offset, length), fid.stat().catch(ignoreDefinitive)]);
    const node = store.nodes.get(file.ino);
    // diod 1.0 resolves a fid by its path, so another object there says nothing of this one.
    if (stat?.backingId !== node.backingId || hasSameContentStamp(node, stat)) return data;
    const wasOnlyTouched = stat.attributes.size === sizeOf(node) && header.equals(await fid.read(0, header.length));
    if (!wasOnlyTouched) throw new FsError('ESTALE', 'the program has been overwritten');
    return data;
  }

  #interruptibly<T>(caller: Caller, request: (signal?: AbortSignal) => Promise<T>): Promise<T> {
    return interruptibly(this.context.clock, this.parts.server, caller, request);
  }

  #opened(ino: number, caller: Caller): OpenFile {
    const file = this.parts.files.get(ino, caller);
    if (!file) throw new FsError('EBADF');
    return file;
  }
}

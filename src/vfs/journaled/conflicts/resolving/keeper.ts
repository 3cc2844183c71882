import { aclXattrsOf } from '../../../../base/acl.js';
import { isFile, isSymlink } from '../../../../base/attributes.js';
import { NO_BYTES, type Range } from '../../../../base/bytes.js';
import { type Cancel, sleep } from '../../../../base/clock.js';
import { FsError, isExpected, messageOf } from '../../../../base/errors.js';
import { type Name, showName } from '../../../../base/names.js';
import type { Metadata } from '../../../../journal/records.js';
import { type Origin, piecesOf } from '../../../../store/kept-versions.js';
import { modeOf, ROOT_INO, sizeOf } from '../../../../store/nodes.js';
import type { Context } from '../../../cache/context.js';
import type { ResolvingParts } from './parts.js';
import type { Loss } from './plan.js';

/** What became of a version that a resolution discarded: it has a `number`, or else `whyNotKept`. */
export interface Discard extends Pick<Origin, 'path' | 'side'> {
  number?: number;
  whyNotKept?: string;
}

const NO_ROOM = 'it does not fit in the cache';

/** Copies the versions that a resolution is about to discard into the store of kept versions. */
export class Keeper {
  readonly #context: Context;
  readonly #parts: ResolvingParts;

  constructor(context: Context, parts: ResolvingParts) {
    this.#context = context;
    this.#parts = parts;
  }

  /** Keeps the losses, and then runs `discard`. If anything fails before it has ended, no version stays behind. */
  async keepBefore(losses: Loss[], force: boolean, discard: () => Promise<void> | void): Promise<Discard[]> {
    const { store, clock } = this.#context;
    const { evictor } = this.#parts;
    const timeMs = clock.now();
    const withContent = losses.filter(({ node }) => isFile(modeOf(node)) || isSymlink(modeOf(node)));
    const discards: Discard[] = [];
    const releases = [...new Set(losses.map(({ folder }) => folder))].map((folder) => evictor.spareNames(folder));
    const spared = withContent.map((loss) => this.#spareIfOffline(loss, 0));
    try {
      for (const [index, loss] of withContent.entries()) {
        spared[index]?.();
        const discarded = { path: loss.path, side: loss.side, ...(await this.#keep(loss, timeMs, force)) };
        discards.push(discarded);
        // One version of a resolution must not make room for the next.
        if (discarded.number !== undefined) releases.push(store.versions.spare(discarded.number));
      }
      // The server may remove its file before this machine's disk has the only other copy.
      if (discards.length > 0) await store.database.makeDurable();
      await discard();
      return discards;
    } catch (error) {
      for (const { number } of discards) if (number !== undefined) store.versions.abandon(number);
      throw error;
    } finally {
      for (const release of [...releases, ...spared]) release();
    }
  }

  async #keep(loss: Loss, timeMs: number, force: boolean): Promise<Pick<Discard, 'number' | 'whyNotKept'>> {
    const { versions } = this.#context.store;
    const { node, path, side, folder, isPartial = false, isOfDatabase = false } = loss;
    const size = isFile(modeOf(node)) ? sizeOf(node) : 0;
    if (!(await this.#couldHold(size))) return { whyNotKept: NO_ROOM };
    const metadata = { ...node.metadata, attributes: { ...node.metadata.attributes, size } };
    const folders = this.#foldersDownTo(folder);
    const origin = {
      path,
      side,
      metadata,
      folders: folders.map(({ attributes }) => attributes),
      isPartial,
      isOfDatabase,
      folderAcls: folders.map(aclXattrsOf),
    };
    const number = this.#parts.evictor.despiteFullDisk(() => versions.begin(origin, timeMs));
    try {
      for (const range of piecesOf(size)) {
        const data = await this.#parts.reader.read(node.ino, range.start, range.end - range.start).catch((error) => {
          // Unsent bytes exist nowhere else, so they are worth keeping without the rest.
          if (!isExpected(error) || side !== 'mine' || !(force || loss.survives)) throw error;
          origin.isPartial = true;
          return this.#cachedPart(node.ino, range);
        });
        if (!(await this.#add(number, loss, range, data))) return { whyNotKept: NO_ROOM };
      }
      versions.finish(number, origin);
      return versions.has(number) ? { number } : { whyNotKept: NO_ROOM };
    } catch (error) {
      if (!isExpected(error)) throw error;
      if (force || loss.survives) return { whyNotKept: messageOf(error) };
      throw unfetchable(path, error);
    } finally {
      if (!versions.has(number)) versions.abandon(number);
    }
  }

  async #add(number: number, loss: Loss, { start, end }: Range, data: Buffer): Promise<boolean> {
    const { store, clock } = this.#context;
    const { evictor } = this.#parts;
    const release = this.#spareIfOffline(loss, end);
    try {
      if (!evictor.makeRoom(data.length)) evictor.yieldVersions();
      // A file that has shrunk meanwhile makes the plan start again, so the padding is never kept.
      const piece = Buffer.concat([data], end - start);
      const isAdded = evictor.despiteFullDisk(() => store.versions.addPiece(number, start, piece));
      if (end < sizeOf(loss.node)) await sleep(clock, 0);
      return isAdded;
    } finally {
      release();
    }
  }

  /** Unsent and unflushed bytes cannot make room, so they are sent first if that decides it. */
  async #couldHold(bytes: number): Promise<boolean> {
    const { evictor, writeback } = this.#parts;
    if (evictor.couldHold(bytes)) return true;
    const mayHelp = bytes < evictor.limitBytes && !writeback.isSynced;
    return mayHelp && (await writeback.barrier().catch(() => false)) && evictor.couldHold(bytes);
  }

  /** Offline, bytes that were evicted to make room for their own copy could not be fetched again. */
  #spareIfOffline({ node }: Loss, start: number): Cancel {
    if (this.#context.isOnline()) return () => undefined;
    let release: Cancel | undefined = this.#parts.evictor.spareBytes(node.ino, { start, end: Infinity });
    return () => {
      release?.();
      release = undefined;
    };
  }

  /** The range with zeros for the bytes that are not cached, or are damaged. */
  async #cachedPart(ino: number, range: Range): Promise<Buffer> {
    const data = Buffer.alloc(range.end - range.start);
    for (const extent of this.#context.store.extents.overlapping(ino, range)) {
      const [start, end] = [Math.max(extent.start, range.start), Math.min(extent.end, range.end)];
      (await this.#parts.reader.read(ino, start, end - start).catch(() => NO_BYTES)).copy(data, start - range.start);
    }
    return data;
  }

  #foldersDownTo(folder: number): Metadata[] {
    const { nodes, entries } = this.#context.store;
    const inos = new Set([folder]);
    for (const ino of inos) inos.add(entries.entriesOf(ino)[0]?.folder ?? ROOT_INO);
    return [...inos].reverse().flatMap((ino) => nodes.find(ino)?.metadata ?? []);
  }
}

function unfetchable(path: Name, cause: unknown): FsError {
  return new FsError(
    'EIO',
    `${showName(path)} cannot be fetched, to keep a copy of the version that goes (${messageOf(cause)}): try again later, or add --force`,
    { cause },
  );
}

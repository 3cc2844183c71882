/**
 * Copies bytes between two files of the export, for a cache that lacks them.
 *
 * The copy is not one of the cache's operations, since the cache could not ship it again after a power cut. It counts
 * as an outside edit, and is on disk before it is answered.
 */
import { isFile } from '../../base/attributes.js';
import { MiB } from '../../base/bytes.js';
import { FsError, isDefinitive } from '../../base/errors.js';
import { MAX_COPY_BYTES, type QueryOf } from '../../journal/queries.js';
import { type Context, sessionEnded } from '../context.js';
import type { Peer } from '../peer.js';
import { lastForeignVersion, NO_CACHE } from '../tracking/versions.js';
import { Editor } from './editor.js';

/** Clients that need either file wait for as long as one step takes. */
const STEP_BYTES = 8 * MiB;

export class RangeCopier {
  readonly #context: Context;
  readonly #cache: number;
  readonly #editor: Editor;
  #isStopped = false;

  constructor(context: Context, cache: number, peer: Peer) {
    this.#context = context;
    this.#cache = cache;
    this.#editor = new Editor(context, NO_CACHE, peer);
  }

  stop(): void {
    this.#isStopped = true;
  }

  /** Resolves to the number of bytes copied. Throws ESTALE if someone else has changed the target. Call it outside any job. */
  async copy(query: QueryOf<'copy'>): Promise<number> {
    const rest = { ...query, length: Math.min(query.length, MAX_COPY_BYTES) };
    try {
      while (rest.length > 0) await this.#context.jobs.runEditing(this.#cache, () => this.#step(rest));
    } catch (error) {
      // As with the system call, the error shows when the caller asks for the rest.
      if (rest.offset === query.offset || !isDefinitive(error)) throw error;
    }
    await this.#context.durability.sync();
    return rest.offset - query.offset;
  }

  /** Copies the start of `rest`, and takes that off it. */
  async #step(rest: QueryOf<'copy'>): Promise<void> {
    const { locator, reconciler, state } = this.#context;
    if (this.#isStopped) throw sessionEnded();
    this.#editor.checkWritable();
    const [target, source] = [await locator.get(rest.id), await locator.get(rest.sourceId, this.#cache)];
    for (const { id } of [target, source]) reconciler.checkReadable(id);
    const [known, { metadata }] = [await reconciler.reconcile(target), await reconciler.reconcile(source)];
    if (!isFile(known.metadata.attributes.mode) || !isFile(metadata.attributes.mode)) throw new FsError('EINVAL');
    if (lastForeignVersion(this.#cache, known.dataCounter) !== rest.dataVersion) throw new FsError('ESTALE');
    const length = Math.min(rest.length, STEP_BYTES, metadata.attributes.size - rest.sourceOffset);
    const count = length > 0 ? await this.#editor.copyRange(target, rest.offset, source, rest.sourceOffset, length) : 0;
    rest.offset += count;
    rest.sourceOffset += count;
    rest.length = count > 0 ? rest.length - count : 0;
    rest.dataVersion = state.catalog.get(rest.id)?.dataCounter.version ?? 0;
  }
}

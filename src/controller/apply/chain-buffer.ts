/**
 * Holds the batches of a chain (journal/operations.ts) until its last one has arrived, for one session. What does not fit
 * in memory goes to a nameless file in the state's folder.
 */
import { KiB, MiB } from '../../base/bytes.js';
import { FsError, messageOf } from '../../base/errors.js';
import { decode, encode } from '../../base/layout.js';
import { type Batch, batchLayout, CHAIN_TOO_LARGE } from '../../journal/operations.js';
import type { TreeFile } from '../../tree/tree.js';
import { type Context, sessionEnded } from '../context.js';
import { canSpare, openNameless } from './nameless-file.js';

const MEMORY_BYTES = 4 * MiB;
/** Each batch counts as at least this large, which bounds the list of them too. */
const LEAST_BATCH_BYTES = 16 * KiB;

type Apply = (batch: Batch, stamp: number) => Promise<void>;

interface Held {
  stamp: number;
  read: () => Promise<Buffer>;
}

export class ChainBuffer {
  readonly #context: Context;
  #held: Held[] = [];
  #bytes = 0;
  #file: TreeFile | undefined;
  #applying: Promise<unknown> | undefined;
  #isClosed = false;

  constructor(context: Context) {
    this.#context = context;
  }

  /** Present while a chain is being applied. It never rejects. */
  get applying(): Promise<unknown> | undefined {
    return this.#applying;
  }

  /** Resolves once the batch has been held or applied. */
  async accept(batch: Batch, stamp: number, apply: Apply): Promise<void> {
    if (this.#applying) await this.#applying;
    const { chain } = batch;
    if (!chain || chain === 'first') this.#drop();
    if (this.#isClosed) throw sessionEnded();
    if (!chain) return apply(batch, stamp);
    if (chain !== 'last') return this.#hold(encode(batchLayout, batch), stamp);
    const applying = this.#applyHeld(apply).then(() => apply(batch, stamp));
    this.#applying = applying.catch(() => undefined).finally(() => (this.#applying = undefined));
    return applying;
  }

  close(): void {
    this.#isClosed = true;
    this.#drop();
  }

  async #hold(bytes: Buffer, stamp: number): Promise<void> {
    const offset = this.#bytes;
    const end = offset + Math.max(bytes.length, LEAST_BATCH_BYTES);
    let read = async (): Promise<Buffer> => bytes;
    try {
      if (end > MEMORY_BYTES) read = await this.#spill(bytes, offset, end);
    } catch (error) {
      this.#context.log.warn(
        { reason: messageOf(error) },
        'could not hold a chain, so a database will arrive in parts',
      );
      throw new FsError(CHAIN_TOO_LARGE);
    }
    this.#held.push({ stamp, read });
    this.#bytes = end;
  }

  async #spill(bytes: Buffer, offset: number, end: number): Promise<Held['read']> {
    const { folder } = this.#context.state;
    if (!canSpare(folder, end)) throw new FsError('ENOSPC');
    const file = (this.#file ??= openNameless(folder));
    await file.write(offset, bytes);
    return file.read.bind(file, offset, bytes.length);
  }

  /** Takes the batches and their file, so that `close` cannot free the descriptor under it. */
  async #applyHeld(apply: Apply): Promise<void> {
    const [held, file] = [this.#held, this.#file];
    this.#file = undefined;
    this.#drop();
    try {
      for (const { stamp, read } of held) await apply(decode(batchLayout, await read()), stamp);
    } finally {
      file?.close();
    }
  }

  #drop(): void {
    this.#file?.close();
    this.#file = undefined;
    this.#held = [];
    this.#bytes = 0;
  }
}

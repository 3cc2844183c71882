import { FsError } from '../../base/errors.js';
import { Signal } from '../../base/waiting.js';
import type { GroupSource } from '../../journal/group.js';
import type { OpenFile } from '../../styx/server/service.js';
import type { Synthetic } from './synthetic-node.js';

/**
 * Serves the description of a group. The first read at offset 0 is answered at once, and each later one when the
 * description has changed. A read at another offset continues the text of the last.
 */
export class GroupFile {
  readonly file: Synthetic = { mode: 0o444, open: () => this.#open() };

  readonly #group: GroupSource;
  /** All reads share one wait on the group's signal, so that those which are flushed leave nothing behind there. */
  readonly #wake = new Signal();
  #isListening = false;
  #hasEnded = false;

  constructor(group: GroupSource) {
    this.#group = group;
  }

  /** Makes reads fail with EREMCHG. That tells a client that none of its unanswered requests of the export will be carried out. */
  end(): void {
    this.#hasEnded = true;
    this.#wake.notify();
  }

  #open(): OpenFile {
    let given: Buffer | undefined;
    return {
      mayBlock: true,
      read: async (offset, count, signal) => {
        if (offset === 0 || !given) given = await this.#otherThan(given, signal);
        return given.subarray(offset, offset + count);
      },
    };
  }

  async #otherThan(given: Buffer | undefined, signal: AbortSignal): Promise<Buffer> {
    const wake = (): void => this.#wake.notify();
    signal.addEventListener('abort', wake);
    try {
      while (!signal.aborted) {
        if (this.#hasEnded) throw new FsError('EREMCHG');
        const text = Buffer.from(`${JSON.stringify(this.#group.describe())}\n`);
        if (!given?.equals(text)) return text;
        this.#listen();
        await this.#wake.next();
      }
      throw new FsError('EINTR');
    } finally {
      signal.removeEventListener('abort', wake);
    }
  }

  #listen(): void {
    if (this.#isListening) return;
    this.#isListening = true;
    void this.#group.changed.next().then(() => {
      this.#isListening = false;
      this.#wake.notify();
    });
  }
}

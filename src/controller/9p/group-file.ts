import { FsError } from '../../base/errors.js';
import { joinPath, nameToBytes } from '../../base/names.js';
import { Signal } from '../../base/waiting.js';
import { attachmentsBelow } from '../../journal/attachments.js';
import type { GroupDescription, GroupSource } from '../../journal/group.js';
import type { OpenFile } from '../../styx/server/service.js';
import type { Peer } from '../peer.js';
import type { Synthetic } from './synthetic-node.js';

/**
 * Serves the description of a group. The first read at offset 0 is answered at once, and each later one when the
 * description has changed. A read at another offset continues the text of the last.
 */
export class GroupFile {
  readonly #group: GroupSource;
  /** All reads share one wait on the group's signal, so that those which are flushed leave nothing behind there. */
  readonly #wake = new Signal();
  #isListening = false;
  #hasEnded = false;

  constructor(group: GroupSource) {
    this.#group = group;
  }

  fileFor(peer: Peer): Synthetic {
    return { mode: 0o444, open: () => this.#open(peer) };
  }

  /** Makes reads fail with EREMCHG. That tells a client that none of its unanswered requests of the export will be carried out. */
  end(): void {
    this.#hasEnded = true;
    this.#wake.notify();
  }

  #open(peer: Peer): OpenFile {
    let given: Buffer | undefined;
    return {
      mayBlock: true,
      read: async (offset, count, signal) => {
        if (offset === 0 || !given) given = await this.#otherThan(given, peer, signal);
        return given.subarray(offset, offset + count);
      },
    };
  }

  async #otherThan(given: Buffer | undefined, peer: Peer, signal: AbortSignal): Promise<Buffer> {
    const wake = (): void => this.#wake.notify();
    signal.addEventListener('abort', wake);
    try {
      while (!signal.aborted) {
        if (this.#hasEnded) throw new FsError('EREMCHG');
        const text = Buffer.from(`${JSON.stringify(this.#describeTo(peer))}\n`);
        if (!given?.equals(text)) return text;
        this.#listen();
        await this.#wake.next();
      }
      throw new FsError('EINTR');
    } finally {
      signal.removeEventListener('abort', wake);
    }
  }

  /** A key that is limited to a folder learns nothing of the groups outside. */
  #describeTo({ folder = [] }: Peer): GroupDescription {
    const description = this.#group.describe();
    const { attachments } = description;
    return {
      ...description,
      attachments: attachments && attachmentsBelow(attachments, nameToBytes(joinPath(folder)).toString()),
    };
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

import { isFile } from '../../base/attributes.js';
import { hasCode, unless } from '../../base/errors.js';
import type { SharedMutex } from '../../base/waiting.js';
import type { ForeignFile, ForeignServer } from '../../remote/foreign.js';
import { modeOf } from '../../store/nodes.js';
import type { Context } from '../cache/context.js';
import type { MetadataCache } from './metadata-cache.js';
import type { OpenFiles } from './open-files.js';

const FLUSHES_AT_ONCE = 16;

/** Has the server put on its disk what this mount has changed. */
export class Flusher {
  /** For each node, the flush that is under way. A second caller must not return before it has ended. */
  readonly #flushing = new Map<number, Promise<void>>();

  constructor(
    private readonly context: Context,
    private readonly server: ForeignServer,
    private readonly metadataCache: MetadataCache,
    private readonly files: OpenFiles,
    /** Held only to open a file: a flush can be slow, and a rename that waits for it would hold up every call. */
    private readonly paths: SharedMutex,
  ) {}

  async flush(ino: number): Promise<void> {
    const hasWriter = this.files.ofNode(ino).some(({ request }) => request.write);
    if (!this.metadataCache.takeUnflushed(ino) && !hasWriter) return this.#flushing.get(ino);
    const flushing = this.#send(ino);
    this.#flushing.set(ino, flushing);
    try {
      await flushing;
    } catch (error) {
      this.metadataCache.markUnflushed(ino);
      throw error;
    } finally {
      if (this.#flushing.get(ino) === flushing) this.#flushing.delete(ino);
    }
  }

  /** A file that cannot be flushed is passed over. */
  async flushAll(): Promise<void> {
    const inos = [...new Set([...this.metadataCache.unflushedInos(), ...this.#flushing.keys()])];
    const flushRest = async (): Promise<void> => {
      for (let ino = inos.pop(); ino !== undefined; ino = inos.pop()) {
        await unless(['ESTALE', 'EACCES', 'EINVAL', 'EOPNOTSUPP'], this.flush(ino));
      }
    };
    await Promise.all(Array.from({ length: FLUSHES_AT_ONCE }, flushRest));
  }

  async #send(ino: number): Promise<void> {
    const writer = this.files.ofNode(ino).find(({ request }) => request.write);
    if (writer) return (await this.paths.shared(() => this.files.fidOf(writer))).sync();
    const node = this.context.store.nodes.find(ino);
    if (node?.liveness !== 'alive') return;
    const flushing = this.#openAndSync(ino, node.backingId);
    // 9P does not promise that a folder can be flushed.
    await (isFile(modeOf(node))
      ? flushing
      : unless(['EACCES', 'EINVAL', 'EOPNOTSUPP', 'EISDIR', 'EBADF', 'EPERM'], flushing));
  }

  async #openAndSync(ino: number, backingId: string): Promise<void> {
    // What may be a device is not opened, since that can block or have effects of its own.
    const open = (write: boolean): Promise<ForeignFile | undefined> =>
      this.paths.shared(() =>
        this.server.open(
          this.metadataCache.pathOf(ino),
          { read: !write, write },
          (stat) => stat.backingId === backingId && !stat.mayBeSynthetic,
        ),
      );
    const opening = open(false).catch((error: unknown) =>
      hasCode(error, 'EACCES') ? open(true) : Promise.reject(error as Error),
    );
    const fid = await unless(['ENOENT', 'ENOTDIR', 'ESTALE'], opening);
    await fid?.sync().finally(() => fid.close());
  }
}

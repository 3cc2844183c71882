import { isFile, isFolder } from '../../base/attributes.js';
import { hasCode, unless } from '../../base/errors.js';
import type { SharedMutex } from '../../base/waiting.js';
import type { ForeignFile, ForeignServer } from '../../remote/foreign.js';
import { modeOf } from '../../store/nodes.js';
import type { Context } from '../cache/context.js';
import type { MetadataCache } from './metadata-cache.js';
import type { OpenFiles } from './open-files.js';

const FLUSHES_AT_ONCE = 16;

/** Serves fsync and sync: asks the server to flush the files and folders that this mount has changed. */
export class Flusher {
  /** The flush that is under way for each node. A second caller must not return before that flush has ended. */
  readonly #flushing = new Map<number, Promise<void>>();

  constructor(
    private readonly context: Context,
    private readonly server: ForeignServer,
    private readonly metadataCache: MetadataCache,
    private readonly files: OpenFiles,
    /** Held only while opening a file: a flush can be slow, and a rename that waited for it would block every call. */
    private readonly paths: SharedMutex,
  ) {}

  async flush(ino: number): Promise<void> {
    const hasWriter = this.files.ofNode(ino).some(({ request }) => request.write);
    if (!this.metadataCache.takeUnflushed(ino) && !hasWriter) return this.#flushing.get(ino);
    const flushing = this.server.repeating('read', () => this.#send(ino));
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

  /** Flushes every changed node. Skips a node that is gone, that may not be opened, or that the server cannot flush. */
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
    if (writer)
      return this.files.keepingOpen(writer, async () =>
        (await this.paths.shared(() => this.files.fidOf(writer))).sync(),
      );
    const node = this.context.store.nodes.find(ino);
    // Other kinds of object cannot be opened, and a server that tried it with a fifo would block.
    if (node?.liveness !== 'alive' || !(isFile(modeOf(node)) || isFolder(modeOf(node)))) return;
    const flushing = this.#openAndSync(ino, node.backingId);
    // 9P does not promise that a folder can be flushed.
    await (isFile(modeOf(node))
      ? flushing
      : unless(['EACCES', 'EINVAL', 'EOPNOTSUPP', 'EISDIR', 'EBADF', 'EPERM'], flushing));
  }

  async #openAndSync(ino: number, backingId: string): Promise<void> {
    // A file that may be synthetic is not opened, since opening a device can block or have side effects.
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

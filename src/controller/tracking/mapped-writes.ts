/**
 * Detects writes through a shared mapping, which raise no event. The kernel updates a file's times when a clean page is
 * first written, but not at later writes to that page. So bytes that are sent to a cache before their page has been
 * flushed can change without a trace. Their checksums are kept until after a flush, and compared with the file.
 */
import { crc32 } from 'node:zlib';
import { MiB, type Range } from '../../base/bytes.js';
import { isDefinitive } from '../../base/errors.js';
import type { Tree } from '../../tree/tree.js';
import type { ControllerState } from '../state/state.js';
import type { Locator } from './locator.js';
import type { Located, Reconciler } from './reconciler.js';
import type { Checksum } from '../state/checksums.js';
import { NO_CACHE } from './versions.js';

const BYTES_PER_JOB = 8 * MiB;
const FILES_PER_JOB = 64;

async function matches({ node }: Located, checksums: Checksum[]): Promise<boolean> {
  const file = await node.open({ read: true, keepAtime: true });
  try {
    for (const { start, end, crc } of checksums) if (crc32(await file.read(start, end - start)) !== crc) return false;
    return true;
  } finally {
    file.close();
  }
}

export class MappedWrites {
  readonly #watches = new Set<{ id: number; hasSeenClose: boolean }>();
  #flushedAt = 0n;

  constructor(
    private readonly tree: Tree,
    private readonly state: ControllerState,
    private readonly reconciler: Reconciler,
    private readonly locator: Locator,
  ) {}

  /** Every change with a ctime before `flushedAt` is on disk, so its pages are clean. */
  noteFlushed(flushedAt: bigint): void {
    this.#flushedAt = flushedAt;
  }

  /** For a read between jobs. A mapping that ends during it is verified before the read's checksum is there. */
  watchCloses(id: number): { hasSeenClose(): boolean; stop(): void } {
    const watch = { id, hasSeenClose: false };
    this.#watches.add(watch);
    return { hasSeenClose: () => watch.hasSeenClose, stop: () => void this.#watches.delete(watch) };
  }

  noteSent(id: number, start: number, data: Buffer): void {
    if (data.length > 0 && this.#mayHaveDirtyPages(id))
      this.state.checksums.add(id, { start, end: start + data.length, crc: crc32(data) });
  }

  /** Journals a change of content if the file differs from the bytes that caches were sent. Call it within a job. */
  async verify(id: number, range: Range = { start: 0, end: Infinity }): Promise<void> {
    const { state, locator, reconciler } = this;
    reconciler.checkReadable(id);
    for (const watch of this.#watches) watch.hasSeenClose ||= watch.id === id;
    const checksums = state.checksums.startingIn(id, range);
    try {
      const file = checksums.length > 0 ? await locator.find(id) : undefined;
      if (file && !(await matches(file, checksums)))
        await reconciler.reconcile(file, { cache: NO_CACHE, content: 'changed' });
    } catch (error) {
      // A file that cannot be read now is compared the next time.
      if (!isDefinitive(error)) throw error;
    }
  }

  /**
   * Verifies every file that has checksums, in short jobs. A file's checksums are deleted once they have been compared
   * after its pages were flushed.
   */
  async verifyAll(runJob: <T>(job: () => T | Promise<T>) => Promise<T>): Promise<void> {
    const sizeOf = (id: number): number => this.state.catalog.get(id)?.metadata.attributes.size ?? 0;
    const ids = await runJob(() => this.state.checksums.ids());
    let file = { start: 0, isClean: false };
    const verifySome = async (): Promise<void> => {
      for (let [files, room] = [FILES_PER_JOB, BYTES_PER_JOB]; files > 0 && room > 0 && ids.length > 0; files--) {
        const id = ids.at(-1) as number;
        if (file.start === 0) file.isClean = !this.#mayHaveDirtyPages(id);
        const range = { start: file.start, end: file.start + BYTES_PER_JOB };
        await this.verify(id, range);
        room -= Math.min(BYTES_PER_JOB, sizeOf(id));
        file.start = range.end;
        if (range.end < sizeOf(id)) continue;
        if (file.isClean && !this.#mayHaveDirtyPages(id)) this.state.checksums.forget(id);
        file = { start: 0, isClean: false };
        ids.pop();
      }
    };
    while (ids.length > 0) await runJob(verifySome);
  }

  #mayHaveDirtyPages(id: number): boolean {
    const { tree, state } = this;
    const ctime = state.catalog.get(id)?.metadata.attributes.ctime;
    // The controller cannot tell when an upstream server's pages are clean, so it keeps no checksums for them.
    if (ctime === undefined || !tree.sync) return false;
    return tree.hidesMappedWrites === true || ctime >= this.#flushedAt;
  }
}

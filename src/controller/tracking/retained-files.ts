/**
 * Keeps a descriptor of each file that a cache says is in use, so that it stays readable after another writer has removed
 * or replaced it. Unlike an open object, a retained file leaves the catalog with its last name, and cannot be changed.
 *
 * A descriptor pins disk space and keeps its disk from being unmounted, so their number, age and space are all bounded.
 */
import type { Attributes } from '../../base/attributes.js';
import type { Clock } from '../../base/clock.js';
import { FsError, ignoreDefinitive } from '../../base/errors.js';
import { MAX_PAYLOAD_BYTES } from '../../journal/control-tree.js';
import { MAX_RETAINED_FILES, type RemovedRead } from '../../journal/retention.js';
import type { Tree, TreeNode } from '../../tree/tree.js';
import type { KnownObject } from '../state/catalog.js';
import { lastForeignVersion } from './versions.js';

const MAX_FILES_IN_ALL = 2048;
/** How long files are retained for a cache that has lost its connection. */
export const RETAIN_IN_GAP_MS = 3600_000;
/** How long a new session has to ask again for the files of the last. */
const RECLAIM_MS = 20_000;

interface Retained {
  readonly node: TreeNode;
  /** The content that the cache was last told of. Undefined if the file has been written to since. */
  reported: (Pick<Attributes, 'size' | 'mtime'> & { dataVersion: number }) | undefined;
  untilMs: number;
  /** The cache, and each call that is using the node. */
  users: number;
}

function contentOf(cache: number, { metadata: { attributes }, dataCounter }: KnownObject): Retained['reported'] {
  return { size: attributes.size, mtime: attributes.mtime, dataVersion: lastForeignVersion(cache, dataCounter) };
}

function letGo(file: Retained): void {
  if (--file.users === 0) file.node.close();
}

async function using<T>(file: Retained, work: (node: TreeNode) => Promise<T>): Promise<T> {
  file.users++;
  return work(file.node).finally(() => letGo(file));
}

export class RetainedFiles {
  /** By cache and id, oldest first. */
  readonly #byCache = new Map<number, Map<number, Retained>>();

  constructor(
    private readonly tree: Tree,
    private readonly clock: Clock,
  ) {}

  get count(): number {
    return [...this.#byCache.values()].reduce((sum, files) => sum + files.size, 0);
  }

  /** Keeps a file that is retained already for as long as the session lasts. Returns false if it is not retained. */
  renew(cache: number, id: number): boolean {
    const file = this.#byCache.get(cache)?.get(id);
    if (file) file.untilMs = Infinity;
    return file !== undefined;
  }

  /** Takes ownership of the node. */
  add(cache: number, object: KnownObject, node: TreeNode): void {
    this.#drop(cache, object.id);
    const files = this.#byCache.get(cache) ?? new Map<number, Retained>();
    files.set(object.id, { node, reported: contentOf(cache, object), untilMs: Infinity, users: 1 });
    this.#byCache.set(cache, files);
    if (files.size <= MAX_RETAINED_FILES && this.count <= MAX_FILES_IN_ALL) return;
    const [greediest, its] = [...this.#byCache].reduce((most, each) => (each[1].size > most[1].size ? each : most));
    const [oldest = 0] = its.keys();
    this.#drop(greediest, oldest);
  }

  async release(cache: number, id: number): Promise<void> {
    const file = this.#byCache.get(cache)?.get(id);
    // A node that is known to have no name is closed in another thread, since freeing its blocks can take long.
    const examining = file && using(file, (node) => node.stat());
    this.#drop(cache, id);
    await examining?.catch(ignoreDefinitive);
  }

  /** Releases the files of one cache, or of all. */
  releaseAll(only?: number): void {
    for (const [cache, id] of this.#all()) if (cache === (only ?? cache)) this.#drop(cache, id);
  }

  noteSessionBegan(cache: number): void {
    this.#limitTime(cache, RECLAIM_MS);
  }

  noteSessionEnded(cache: number): void {
    this.#limitTime(cache, RETAIN_IN_GAP_MS);
  }

  noteReported(cache: number, object: KnownObject): void {
    const file = this.#byCache.get(cache)?.get(object.id);
    if (file) file.reported = contentOf(cache, object);
  }

  noteWritten(id: number): void {
    for (const files of this.#byCache.values()) {
      const file = files.get(id);
      if (file) file.reported = undefined;
    }
  }

  /**
   * Throws ESTALE unless the file still has the content that the cache knows. For a cache that `isConfined` to a
   * subfolder it must also have no name left, since that name would be outside.
   */
  async read(cache: number, { id, dataVersion, offset, length }: RemovedRead, isConfined: boolean): Promise<Buffer> {
    const file = this.#byCache.get(cache)?.get(id);
    const reported = file?.reported;
    if (!file || reported?.dataVersion !== dataVersion) throw new FsError('ESTALE');
    return using(file, async (node) => {
      // A foreign node would otherwise try the path that it has lost.
      await node.stat();
      const opened = await node.open({ read: true, keepAtime: true });
      const data = await opened.read(offset, Math.min(length, MAX_PAYLOAD_BYTES)).finally(() => opened.close());
      const { size, mtime, nlink } = (await node.stat()).attributes;
      const mayBeOutside = isConfined && (nlink > 0 || node.mayHaveMoved?.());
      if (size !== reported.size || mtime !== reported.mtime || mayBeOutside) throw new FsError('ESTALE');
      return data;
    });
  }

  /** Releases the files whose time is up, and removed files, largest first, until they take no more room than is free. */
  async sweep(): Promise<void> {
    for (const [cache, id, { untilMs }] of this.#all()) if (untilMs <= this.clock.now()) await this.release(cache, id);
    const removed = await this.#removed();
    if (removed.length === 0) return;
    const { availableBlocks, blockSize } = await this.tree.diskSpace();
    let excess = removed.reduce((sum, { bytes }) => sum + bytes, 0) - Number(availableBlocks) * blockSize;
    for (const { cache, id, bytes } of removed.sort((one, other) => other.bytes - one.bytes)) {
      if (excess <= 0) return;
      this.#drop(cache, id);
      excess -= bytes;
    }
  }

  /** For a disk or a quota that is full. */
  async releaseRemoved(): Promise<void> {
    for (const { cache, id } of await this.#removed()) this.#drop(cache, id);
  }

  async #removed(): Promise<{ cache: number; id: number; bytes: number }[]> {
    const removed = [];
    for (const [cache, id, file] of this.#all()) {
      const stat = file.users > 0 ? await using(file, (node) => node.stat()).catch(ignoreDefinitive) : undefined;
      if (stat?.attributes.nlink === 0) removed.push({ cache, id, bytes: stat.attributes.blocks * 512 });
    }
    return removed;
  }

  #all(): [cache: number, id: number, file: Retained][] {
    return [...this.#byCache].flatMap(([cache, files]) =>
      [...files].map(([id, file]): [number, number, Retained] => [cache, id, file]),
    );
  }

  #limitTime(cache: number, leftMs: number): void {
    for (const file of this.#byCache.get(cache)?.values() ?? []) file.untilMs = this.clock.now() + leftMs;
  }

  #drop(cache: number, id: number): void {
    const files = this.#byCache.get(cache);
    const file = files?.get(id);
    if (!files || !file) return;
    files.delete(id);
    if (files.size === 0) this.#byCache.delete(cache);
    letGo(file);
  }
}

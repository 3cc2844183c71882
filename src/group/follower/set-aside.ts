import { chmodSync, lstatSync, mkdirSync, openSync, rmSync, symlinkSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { isFile, isFolder, isSymlink } from '../../base/attributes.js';
import type { Clock } from '../../base/clock.js';
import { FsError, hasCode, toFsError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { joinPath, type Name, nameToBytes, showName } from '../../base/names.js';
import { disk } from '../../base/sqlite/files.js';
import { LocalFile } from '../../tree/local-file.js';
import type { TreeFile, TreeNode } from '../../tree/tree.js';
import { copySparsely, type Readable } from '../sparse.js';

/** What is set aside within this time goes into one folder. */
const BATCH_MS = 60_000;
/** Leaves room within PATH_MAX for the state folder. */
const MAX_PATH_BYTES = 3000;

/** A file that is set aside for being damaged may have parts that cannot be read. Those become zeros. */
function skippingBadBlocks(file: TreeFile, size: number): Readable {
  return {
    nextHole: async (offset) => file.nextHole?.(offset),
    read(offset, wanted) {
      const length = Math.max(0, Math.min(wanted, size - offset));
      return file.read(offset, length).catch((error: unknown) => {
        if (!hasCode(error, 'EIO')) throw error;
        return Buffer.alloc(length);
      });
    },
  };
}

/** Keeps what only this member had, in set-aside/TIME in its state folder, before the group's version takes its place. */
export class SetAside {
  #batch = { folder: '', sinceMs: -Infinity };
  /** What has been copied, and could then not be removed. */
  readonly #stuck = new Set<string>();

  constructor(
    private readonly stateDir: string,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  /** Makes a new folder to set things aside in. */
  newFolder(): string {
    const base = join(this.stateDir, 'set-aside', new Date(this.clock.now()).toISOString().replace(/\.\d+|:/g, ''));
    for (let count = 1; ; count++) {
      const folder = count === 1 ? base : `${base}-${count}`;
      if (mkdirSync(folder, { recursive: true, mode: 0o700 }) === undefined) continue;
      this.#batch = { folder, sinceMs: this.clock.now() };
      return folder;
    }
  }

  /** Resolves once the copy is on disk. Of a folder, it keeps only the name. */
  async keep(node: TreeNode, path: Name[]): Promise<void> {
    const names = joinPath(path).length > MAX_PATH_BYTES ? path.slice(-4) : path;
    if (this.clock.now() - this.#batch.sinceMs > BATCH_MS) this.newFolder();
    await this.#copy(node, names).catch((error: unknown) => {
      if (!hasCode(error, 'EEXIST', 'ENOTDIR')) throw error;
      this.newFolder();
      return this.#copy(node, names);
    });
    this.log.warn({ path: showName(joinPath(path)), keptIn: this.#batch.folder }, 'set aside what the group lacks');
  }

  /** A member tries again every second, and must not fill its disk with copies of something that it may not remove. */
  async keepAndRemove(node: TreeNode, path: Name[], remove: () => Promise<void>): Promise<void> {
    const { backingId, attributes } = await node.stat();
    const version = `${backingId} ${attributes.ctime}`;
    if (!this.#stuck.delete(version)) await this.keep(node, path);
    await remove().catch((cause: unknown) => {
      this.#stuck.add(version);
      const { code, message } = toFsError(cause);
      throw new FsError(code, `cannot remove ${showName(joinPath(path))} from its folder: ${message}`, { cause });
    });
  }

  async #copy(node: TreeNode, names: Name[]): Promise<void> {
    const pathOf = (some: Name[]): Buffer =>
      Buffer.concat([Buffer.from(`${this.#batch.folder}/`), nameToBytes(joinPath(some))]);
    const [path, parent] = [pathOf(names), pathOf(names.slice(0, -1))];
    const { mode, size, mtime } = (await node.stat()).attributes;
    // An earlier copy may have put a symlink on the way.
    for (let depth = 1; depth <= names.length - Number(!isFolder(mode)); depth++)
      makeFolder(pathOf(names.slice(0, depth)));
    if (isSymlink(mode)) symlinkSync(nameToBytes(await node.target()), path);
    if (isFile(mode)) {
      await this.#copyBytes(node, path, size);
      chmodSync(path, (mode & 0o777) | 0o400);
      utimesSync(path, new Date(), new Date(Number(mtime / 1_000_000n)));
      disk.syncNow(path);
    }
    disk.syncFolder(parent);
  }

  async #copyBytes(node: TreeNode, path: Buffer, size: number): Promise<void> {
    const to = new LocalFile(openSync(path, 'wx', 0o600));
    let from: TreeFile | undefined;
    try {
      from = await node.open({ read: true, asOwner: true });
      await copySparsely(skippingBadBlocks(from, size), to, this.clock);
    } catch (error) {
      rmSync(path);
      throw error;
    } finally {
      from?.close();
      to.close();
    }
  }
}

function makeFolder(path: Buffer): void {
  if (!lstatSync(path, { throwIfNoEntry: false })?.isDirectory()) mkdirSync(path, 0o700);
}

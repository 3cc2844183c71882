import { closeSync, constants, openSync, realpathSync, statfsSync } from 'node:fs';
import type { DiskSpace } from '../base/attributes.js';
import { FsError, toFsError } from '../base/errors.js';
import type { Name } from '../base/names.js';
import { checked, native } from '../base/native.js';
import { runProgram } from '../base/programs.js';
import { Inotify } from './inotify.js';
import { type LocalContext, LocalNode } from './local-node.js';
import { LocalStat, pathOfDescriptor } from './local-stat.js';
import type { Tree, TreeNode } from './tree.js';

const openFolder = (path: string): number => openSync(path, constants.O_RDONLY | constants.O_DIRECTORY);

/**
 * A folder on this machine. Calls that the page cache answers are made on the event loop, where they cost
 * a tenth of a trip through the thread pool; those that wait for the disk are not.
 */
export class LocalTree implements Tree {
  readonly location: string;
  readonly watcher: Inotify;
  readonly #fd: number;
  readonly #context: LocalContext;

  constructor(folder: string) {
    native();
    try {
      this.location = realpathSync(folder);
      this.#fd = openFolder(this.location);
    } catch (cause) {
      const { code, message } = toFsError(cause);
      throw new FsError(code, `cannot export ${folder}: ${message}`, { cause });
    }
    this.watcher = new Inotify();
    this.#context = { stats: new LocalStat(this.#fd), inotify: this.watcher, hiddenKeys: new Set() };
  }

  /** Leaves a folder out of the tree, wherever it may be moved. */
  hide(folder: string): void {
    const fd = openFolder(folder);
    try {
      this.#context.hiddenKeys.add(this.#context.stats.of(fd).key);
    } finally {
      closeSync(fd);
    }
  }

  async root(): Promise<TreeNode> {
    return new LocalNode(checked(native().openPath(this.#fd, '.' as Name)), this.#context);
  }

  async diskSpace(): Promise<DiskSpace> {
    const { bsize, blocks, bfree, bavail, files, ffree } = statfsSync(pathOfDescriptor(this.#fd), { bigint: true });
    return { blockSize: Number(bsize), blocks, freeBlocks: bfree, availableBlocks: bavail, files, freeFiles: ffree };
  }

  /** Node has no syncfs, and in the addon it would stall the event loop. */
  async sync(): Promise<void> {
    const scope = this.#context.stats.hasSeenOtherVolumes
      ? []
      : ['--file-system', `/proc/${process.pid}/fd/${this.#fd}`];
    await runProgram('sync', scope);
  }

  close(): void {
    this.watcher.close();
    closeSync(this.#fd);
  }
}

import { closeSync, existsSync, realpathSync } from 'node:fs';
import type { DiskSpace } from '../base/attributes.js';
import { joinPath, type Name, nameFromText } from '../base/names.js';
import { native } from '../base/native.js';
import { runProgram } from '../base/programs.js';
import { diskSpaceAt } from './disk-space.js';
import { newCaseVerdicts } from './exact-names.js';
import { Inotify } from './inotify.js';
import { SlowCalls } from './local-calls.js';
import { RemovedFiles } from './local-closing.js';
import { type LocalContext, LocalNode } from './local-node.js';
import { LocalRoot, openFolder } from './local-root.js';
import { type LocalStat, pathOfDescriptor } from './local-stat.js';
import { MountWatcher } from './mount-watcher.js';
import type { Attachment, Feature, Tree, TreeNode } from './tree.js';

function using<T>(fd: number, work: (fd: number) => T): T {
  try {
    return work(fd);
  } finally {
    closeSync(fd);
  }
}

/**
 * A folder on this machine, as a `Tree`. Calls that the page cache can answer are made on the event loop, where they
 * cost a tenth of a trip through the thread pool. Syncs are always made in a thread, and other calls that can wait for the
 * disk are while `offloadWhile` says so.
 */
export class LocalTree implements Tree {
  readonly location: string;
  readonly watcher: Inotify;
  readonly #mounts: MountWatcher;
  readonly #root: LocalRoot;
  readonly #hiddenFolders: string[] = [];
  readonly #removedFiles = new RemovedFiles();
  #isOffloading = (): boolean => false;
  #context: LocalContext | undefined;

  /** The folder need not exist yet, but must then be given by its full path. */
  constructor(folder: string) {
    native();
    this.location = existsSync(folder) ? realpathSync(folder) : folder;
    this.#mounts = new MountWatcher(this.location);
    this.#root = new LocalRoot(this.location, this.#mounts);
    this.watcher = new Inotify(() => this.#mounts.takeChangeBelow());
  }

  get lacks(): readonly Feature[] {
    return this.#root.canExchange ? [] : ['exchanges'];
  }

  get hidesMappedWrites(): boolean {
    return this.#root.isOnTmpfs;
  }

  get keepsAcls(): boolean {
    return this.#root.keepsAcls;
  }

  /** Leaves a folder out of the tree, wherever it may be moved. Call it before `attach`. */
  hide(folder: string): void {
    this.#hiddenFolders.push(folder);
  }

  onUnreachable(listener: (reason: string) => void): void {
    this.#root.onUnreachable(listener);
  }

  attach(): Attachment {
    const attachment = this.#root.attach();
    const stats = this.#root.stats as LocalStat;
    const hidden = this.#hiddenFolders
      .filter(existsSync)
      .map((path) => using(openFolder(path), (fd) => stats.of(fd).backingId));
    const hiddenBackingIds = new Set([...(this.#context?.hiddenBackingIds ?? []), ...hidden]);
    this.#context = {
      stats,
      inotify: this.watcher,
      hiddenBackingIds,
      caseVerdicts: newCaseVerdicts(),
      slowCalls: new SlowCalls(() => this.#isOffloading(), this.#removedFiles),
      removedFiles: this.#removedFiles,
    };
    return attachment;
  }

  offloadWhile(isWanted: () => boolean): void {
    this.#removedFiles.allowThreads();
    this.#isOffloading = isWanted;
  }

  async warmUp(path: Name[], maxEntries = 0, maxFileBytes = 0): Promise<void> {
    await native().pool.warmUp(nameFromText(this.location), joinPath(path), maxEntries, maxFileBytes);
  }

  async root(): Promise<TreeNode> {
    return new LocalNode(this.#openRoot(), this.#context as LocalContext);
  }

  async diskSpace(): Promise<DiskSpace> {
    return using(this.#openRoot(), (fd) => diskSpaceAt(pathOfDescriptor(fd)));
  }

  /** Runs sync(1), because Node has no syncfs, and a call in the addon would stall the event loop. */
  async sync(): Promise<void> {
    const fd = this.#openRoot();
    try {
      const scope = this.#root.stats?.hasSeenOtherVolumes ? [] : ['--file-system', '/proc/self/fd/3'];
      await runProgram('sync', scope, { fd });
    } finally {
      closeSync(fd);
    }
  }

  close(): void {
    this.watcher.close();
    this.#mounts.close();
  }

  #openRoot(): number {
    if (!this.#context) this.attach();
    return this.#root.open();
  }
}

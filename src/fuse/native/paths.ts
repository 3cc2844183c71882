import { FsError } from '../../base/errors.js';
import { type Name, splitPath } from '../../base/names.js';
import { type Filesystem, type Place, ROOT_INO } from '../../vfs/filesystem.js';

const HIDDEN_NAME = /\/(\.fuse_hidden[0-9a-f]{16})$/;

/** libfuse speaks in paths and handles, and the filesystem in inodes. */
export class Paths {
  readonly #filesystem: Filesystem;
  readonly #open = new Map<number, number>();
  /** libfuse renames an open file to hide it instead of unlinking it. Those names exist only here. */
  readonly #hidden = new Map<string, number>();
  #lastHandle = 0;

  constructor(filesystem: Filesystem) {
    this.#filesystem = filesystem;
  }

  async ino(path: Name): Promise<number> {
    return this.#hidden.get(hiddenNameOf(path)) ?? this.#walk(splitPath(path));
  }

  async place(path: Name): Promise<Place> {
    const names = splitPath(path);
    const name = names.pop();
    if (name === undefined) throw new FsError('EBUSY');
    return { folder: await this.#walk(names), name };
  }

  open(ino: number): number {
    this.#filesystem.hold(ino);
    do this.#lastHandle = (this.#lastHandle % 0x7fffffff) + 1;
    while (this.#open.has(this.#lastHandle));
    this.#open.set(this.#lastHandle, ino);
    return this.#lastHandle;
  }

  opened(handle: number): number {
    const ino = this.#open.get(handle);
    if (ino === undefined) throw new FsError('EBADF');
    return ino;
  }

  release(handle: number): void {
    this.#filesystem.forget(this.opened(handle), 1);
    this.#open.delete(handle);
  }

  isForHiding(path: Name): boolean {
    return hiddenNameOf(path) !== '';
  }

  hide(path: Name, ino: number): void {
    this.#filesystem.hold(ino);
    this.#hidden.set(hiddenNameOf(path), ino);
  }

  /** False if the path is not that of a hidden file. */
  unhide(path: Name): boolean {
    const ino = this.#hidden.get(hiddenNameOf(path));
    if (ino !== undefined) this.#filesystem.forget(ino, 1);
    return this.#hidden.delete(hiddenNameOf(path));
  }

  async #walk(names: Name[]): Promise<number> {
    let ino = ROOT_INO;
    for (const name of names) {
      ino = await this.#filesystem.lookup({ folder: ino, name });
      if (ino === 0) throw new FsError('ENOENT');
    }
    return ino;
  }
}

function hiddenNameOf(path: Name): string {
  return HIDDEN_NAME.exec(path)?.[1] ?? '';
}

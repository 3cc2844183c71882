import { constants } from 'node:fs';
import { FsError } from '../../base/errors.js';
import { type Name, splitPath } from '../../base/names.js';
import { type Caller, type Filesystem, type Entry, ROOT_INO } from '../../vfs/filesystem.js';
import { openRequestOf } from '../open-flags.js';

const HIDDEN_NAME = /\/(\.fuse_hidden[0-9a-f]{16})$/;

/** An open file. It also serves as the `Caller` of the calls that are made through it. */
interface OpenFile extends Caller {
  ino: number;
  append: boolean;
}

/** Translates libfuse's paths and handles into the filesystem's inode numbers. */
export class Paths {
  readonly #filesystem: Filesystem;
  readonly #open = new Map<number, OpenFile>();
  /** libfuse renames an open file to .fuse_hiddenN instead of unlinking it. Those names exist only in this map. */
  readonly #hidden = new Map<string, number>();
  #lastHandle = 0;

  constructor(filesystem: Filesystem) {
    this.#filesystem = filesystem;
  }

  async ino(path: Name): Promise<number> {
    return this.#hidden.get(hiddenNameOf(path)) ?? this.#walk(splitPath(path));
  }

  async entry(path: Name): Promise<Entry> {
    const names = splitPath(path);
    const name = names.pop();
    if (name === undefined) throw new FsError('EBUSY');
    return { folder: await this.#walk(names), name };
  }

  async open(ino: number, flags: number, user: Caller): Promise<number> {
    this.#filesystem.hold(ino);
    const opened = await this.#filesystem.handles?.open(ino, openRequestOf(flags), user).catch((error: unknown) => {
      this.#filesystem.forget(ino, 1);
      throw error;
    });
    do this.#lastHandle = (this.#lastHandle % 0x7fffffff) + 1;
    while (this.#open.has(this.#lastHandle));
    this.#open.set(this.#lastHandle, {
      ...user,
      ino,
      handle: opened?.handle,
      append: (flags & constants.O_APPEND) !== 0,
    });
    return this.#lastHandle;
  }

  opened(handle: number): OpenFile {
    const file = this.#open.get(handle);
    if (!file) throw new FsError('EBADF');
    return file;
  }

  async release(handle: number): Promise<void> {
    const file = this.opened(handle);
    this.#open.delete(handle);
    this.#filesystem.forget(file.ino, 1);
    if (file.handle !== undefined) await this.#filesystem.handles?.release(file.handle);
  }

  isForHiding(path: Name): boolean {
    return hiddenNameOf(path) !== '';
  }

  hide(path: Name, ino: number): void {
    this.#filesystem.hold(ino);
    this.#hidden.set(hiddenNameOf(path), ino);
  }

  /** Releases a hidden file. Returns false if the path is not that of a hidden file. */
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

/** Writes salvaged objects into a new folder. It never replaces anything, and never follows a symlink. */
import * as fs from 'node:fs';
import { narrowestMode } from '../../base/acl.js';
import { PERMISSION_BITS, S_ISGID, S_ISUID, splitTime, XATTR_PREFIX } from '../../base/attributes.js';
import { FsError, hasCode, messageOf } from '../../base/errors.js';
import { joinPath, MAX_NAME_BYTES, type Name, nameFromText, nameToBytes } from '../../base/names.js';
import { checked, hasNative, native } from '../../base/native.js';
import type { Metadata } from '../../journal/records.js';

export function checkIsEmpty(folder: string): void {
  const stat = fs.statSync(folder, { throwIfNoEntry: false });
  if (stat && (!stat.isDirectory() || fs.readdirSync(folder).length > 0))
    throw new FsError('EEXIST', `${folder} is not an empty folder: give --to a new one`);
}

/** The path with a suffix on its last name, which is shortened if need be. */
function withSuffix(path: Name[], suffix: string): Name[] {
  return [...path.slice(0, -1), `${path.at(-1)?.slice(0, MAX_NAME_BYTES - suffix.length)}${suffix}` as Name];
}

function syncPath(path: Buffer): void {
  const fd = fs.openSync(path, 'r');
  try {
    fs.fsyncSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}

function setTimes(path: Name, atime: bigint, mtime: bigint): void {
  if (!hasNative()) return fs.utimesSync(nameToBytes(path), Number(atime) / 1e9, Number(mtime) / 1e9);
  const [[atimeSeconds, atimeNs], [mtimeSeconds, mtimeNs]] = [splitTime(atime), splitTime(mtime)];
  checked(native().setTimes(path, Number(atimeSeconds), atimeNs, Number(mtimeSeconds), mtimeNs));
}

export class Destination {
  readonly #root: Name;
  /** The folders made so far: for each path that was asked for, the path that it got. */
  readonly #folders = new Map<Name, Name[]>([[joinPath([]), []]]);

  /** The folder is private, since the folders above a file may have been all that kept others from reading it. */
  constructor(root: string) {
    this.#root = nameFromText(root);
    fs.mkdirSync(root, { recursive: true, mode: 0o700 });
  }

  folder(path: Name[]): Name[] {
    const made = this.#folders.get(joinPath(path)) ?? this.#claim(path, '', (full) => fs.mkdirSync(full, 0o700));
    this.#folders.set(joinPath(path), made);
    return made;
  }

  madeFolder(path: Name[]): Name[] | undefined {
    return this.#folders.get(joinPath(path));
  }

  /** `fill` gets a function that writes, and returns the file's size. The file is removed again if that fails. */
  file(path: Name[], suffix: string, fill: (write: (data: Buffer, offset: number) => void) => number): Name[] {
    return this.#claim(path, suffix, (full) => {
      const fd = fs.openSync(full, 'wx', 0o600);
      try {
        const write = (data: Buffer, offset: number): void => {
          for (let done = 0; done < data.length;)
            done += fs.writeSync(fd, data, done, data.length - done, offset + done);
        };
        fs.ftruncateSync(fd, fill(write));
        fs.fsyncSync(fd);
      } catch (error) {
        fs.unlinkSync(full);
        throw error;
      } finally {
        fs.closeSync(fd);
      }
    });
  }

  symlink(path: Name[], target: Name): Name[] {
    return this.#claim(path, '', (full) => fs.symlinkSync(nameToBytes(target), full));
  }

  /** Gives a file that was made here another name. Where the filesystem has no hard links, it is copied. */
  link(made: Name[], path: Name[], suffix: string): Name[] {
    return this.#claim(path, suffix, (full) => {
      try {
        fs.linkSync(this.#full(made), full);
      } catch (error) {
        if (!hasCode(error, 'EPERM', 'EOPNOTSUPP', 'EMLINK')) throw error;
        fs.copyFileSync(this.#full(made), full, fs.constants.COPYFILE_EXCL);
        syncPath(full);
      }
    });
  }

  /** Sets the extended attributes, times and mode of a file or folder. Says what failed, if anything. The ids
   * in an ACL are the server's, so it is left out, and the mode loses what the ACL withheld. */
  setMetadata(made: Name[], { attributes, xattrs }: Metadata): string | undefined {
    const path = joinPath([this.#root, ...made]);
    const steps = [
      ...xattrs
        .filter(({ name }) => name.startsWith(XATTR_PREFIX))
        .map(
          ({ name, value }) =>
            () =>
              checked(native().setXattr(path, name, value)),
        ),
      () => setTimes(path, attributes.atime, attributes.mtime),
      () =>
        fs.chmodSync(nameToBytes(path), narrowestMode({ attributes, xattrs }) & PERMISSION_BITS & ~(S_ISUID | S_ISGID)),
    ];
    let failure: string | undefined;
    for (const step of steps) {
      try {
        step();
      } catch (error) {
        failure ??= `not all attributes were set: ${messageOf(error)}`;
      }
    }
    return failure;
  }

  /** Puts the names of all that was made on disk, since the user may delete the cache next. */
  sync(): void {
    for (const made of this.#folders.values()) syncPath(this.#full(made));
  }

  /** Damage, or a filesystem that ignores case, can give two objects one path. The later one gets a number. */
  #claim(path: Name[], suffix: string, make: (full: Buffer) => void): Name[] {
    const wanted = [...this.folder(path.slice(0, -1)), ...path.slice(-1)];
    for (let count = 1; ; count++) {
      const made = withSuffix(wanted, count === 1 ? suffix : `.${count}${suffix}`);
      try {
        make(this.#full(made));
        return made;
      } catch (error) {
        if (!hasCode(error, 'EEXIST')) throw error;
      }
    }
  }

  #full(path: Name[]): Buffer {
    return nameToBytes(joinPath([this.#root, ...path]));
  }
}

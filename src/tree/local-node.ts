import { randomBytes } from 'node:crypto';
import { chmodSync, closeSync, constants, fstatSync, openSync, readdirSync } from 'node:fs';
import { constants as os } from 'node:os';
import { isAclName } from '../base/acl.js';
import {
  type AttributeChanges,
  isFile,
  isFolder,
  isSymlink,
  MAX_XATTR_BYTES,
  type NewObject,
  PERMISSION_BITS,
  S_ISVTX,
  splitTime,
  typeOf,
  type Xattr,
  XATTR_PREFIX,
} from '../base/attributes.js';
import { KiB } from '../base/bytes.js';
import { FsError, hasCode } from '../base/errors.js';
import { type Name, nameFromBytes, NO_NAME } from '../base/names.js';
import { checked, native } from '../base/native.js';
import { type CaseVerdicts, differOnlyInCase, ExactNames } from './exact-names.js';
import type { Inotify } from './inotify.js';
import { LocalBoard } from './local-board.js';
import type { SlowCall, SlowCalls } from './local-calls.js';
import type { RemovedFiles } from './local-closing.js';
import { LocalFile } from './local-file.js';
import { LocalLocks } from './local-locks.js';
import { losesSetgidByChmod, withoutUmask } from './local-rights.js';
import { type LocalStat, pathOfDescriptor } from './local-stat.js';
import type { Board, LockHandle, TreeFile, TreeNode, TreeStat } from './tree.js';

const { ENOENT, ENODATA, EEXIST, EINVAL, EACCES, EOPNOTSUPP, ESTALE } = os.errno;

const UTIME_NOW = 2 ** 30 - 1;

/** Large enough for any symlink, attribute value or list of attribute names. */
const scratch = Buffer.allocUnsafeSlow(64 * KiB);

export interface LocalContext {
  stats: LocalStat;
  inotify: Inotify;
  /** The backing ids of the folders that are left out of the tree. */
  hiddenBackingIds: Set<string>;
  caseVerdicts: CaseVerdicts;
  slowCalls: SlowCalls;
  removedFiles: RemovedFiles;
}

function timeArguments(time: bigint | undefined): [number, number] {
  if (time === undefined) return [0, -1];
  const [seconds, nanoseconds] = splitTime(time);
  return [Number(seconds), nanoseconds];
}

/**
 * An object of a local tree, held by an O_PATH descriptor. Every call starts from that descriptor and resolves one name
 * at most, so no rename or symlink that races with a walk can lead out of the export. A system call that takes only a
 * path is given the descriptor's link in /proc.
 */
export class LocalNode implements TreeNode {
  readonly #fd: number;
  readonly #path: Name;
  readonly #context: LocalContext;
  #lastStat: TreeStat | undefined;
  #exactNames: ExactNames | undefined;

  constructor(fd: number, context: LocalContext) {
    this.#fd = fd;
    this.#path = pathOfDescriptor(fd) as Name;
    this.#context = context;
  }

  async stat(): Promise<TreeStat> {
    try {
      return (this.#lastStat = this.#context.stats.of(this.#fd));
    } catch (error) {
      // FUSE and NFS may know nothing of an object that has lost its last name.
      if (!this.#lastStat || !hasCode(error, 'ENOENT', 'ESTALE')) throw error;
      return { ...this.#lastStat, attributes: { ...this.#lastStat.attributes, nlink: 0 } };
    }
  }

  async target(): Promise<Name> {
    return nameFromBytes(scratch, 0, checked(native().readLink(this.#fd, scratch)));
  }

  async xattrs(): Promise<Xattr[]> {
    const listed = native().listXattrs(this.#path, scratch);
    if (listed === 0 || [EOPNOTSUPP, EACCES, ENOENT, ESTALE].some((errno) => listed === -errno)) return [];
    const names = nameFromBytes(scratch, 0, checked(listed)).split('\0') as Name[];
    const xattrs: Xattr[] = [];
    let room = MAX_XATTR_BYTES;
    for (const name of names.filter((candidate) => candidate.startsWith(XATTR_PREFIX) || isAclName(candidate)).sort()) {
      const length = native().getXattr(this.#path, name, scratch);
      if (length === -ENODATA || length === -EACCES) continue;
      room -= name.length + checked(length);
      if (room < 0) break;
      xattrs.push({ name, value: Buffer.from(scratch.subarray(0, length)) });
    }
    return xattrs;
  }

  async child(name: Name): Promise<TreeNode | undefined> {
    const fd = native().openPath(this.#fd, name);
    if (fd === -ENOENT) return undefined;
    const { hiddenBackingIds, stats } = this.#context;
    const child = new LocalNode(checked(fd), this.#context);
    let isShown = false;
    try {
      const isHidden = hiddenBackingIds.size > 0 && hiddenBackingIds.has(stats.of(fd).backingId);
      isShown = !isHidden && this.#isExact(name);
      return isShown ? child : undefined;
    } finally {
      if (!isShown) child.close();
    }
  }

  async names(): Promise<Name[]> {
    return readdirSync(this.#path, 'latin1') as Name[];
  }

  async open({ read = false, write = false, append = false, asOwner = false, keepAtime = false }): Promise<TreeFile> {
    const flags = write ? (read ? constants.O_RDWR : constants.O_WRONLY) : constants.O_RDONLY;
    // Only the owner and root may ask for O_NOATIME.
    const mayKeepAtime = keepAtime && [0, fstatSync(this.#fd).uid].includes(process.geteuid?.() ?? -1);
    const extraFlags = (mayKeepAtime ? constants.O_NOATIME : 0) | (append ? constants.O_APPEND : 0);
    return new LocalFile(this.#reopen(flags | extraFlags, asOwner), this.#context.slowCalls);
  }

  async openLocks({ write = false, asOwner = false }): Promise<LockHandle> {
    return new LocalLocks(this.#reopen(write ? constants.O_RDWR : constants.O_RDONLY, asOwner));
  }

  async openBoard(): Promise<Board> {
    return new LocalBoard(this.#fd);
  }

  async create(name: Name, { mode, rdev = 0, target = NO_NAME }: NewObject): Promise<void> {
    const permissions = mode & 0o777;
    if (isFile(mode)) closeSync(checked(await this.#make((calls) => calls.createAt(this.#fd, name, permissions))));
    else if (isFolder(mode) && losesSetgidByChmod(this.#fd))
      checked(withoutUmask(() => native().mkdirAt(this.#fd, name, permissions | (mode & S_ISVTX))));
    else if (isFolder(mode)) checked(await this.#make((calls) => calls.mkdirAt(this.#fd, name, permissions)));
    else if (isSymlink(mode)) checked(await this.#make((calls) => calls.symlinkAt(target, this.#fd, name)));
    else checked(await this.#make((calls) => calls.mknodAt(this.#fd, name, typeOf(mode) | permissions, rdev)));
  }

  async link(name: Name, existing: TreeNode): Promise<void> {
    checked(await this.#make((calls) => calls.linkAt((existing as LocalNode).#path, this.#fd, name)));
  }

  async unlink(name: Name, folder: boolean): Promise<void> {
    this.#exactNames?.forget();
    checked(await this.#make((calls) => calls.unlinkAt(this.#fd, name, folder ? 1 : 0)));
  }

  async rename(name: Name, toFolder: TreeNode, toName: Name, mayReplace: boolean): Promise<void> {
    const to = toFolder as LocalNode;
    for (const folder of [this, to]) folder.#exactNames?.forget();
    const result = await (mayReplace
      ? this.#make((calls) => calls.renameAt(this.#fd, name, to.#fd, toName, 1))
      : this.#move(name, to, toName));
    const isRespelling = result === -EEXIST && to === this && differOnlyInCase(name, toName) && !this.#isExact(toName);
    if (!isRespelling) return void checked(result);
    // A folder that ignores case takes both spellings for one name, and would leave that as it is.
    const detour = `.jcfs-${randomBytes(6).toString('hex')}` as Name;
    this.#exactNames?.forget();
    checked(await this.#move(name, this, detour));
    // On FUSE the kernel may still have the new name cached, so the listing must tell that it is free.
    const isFree = !(await this.names()).some((listed) => differOnlyInCase(listed, toName));
    const second = isFree ? native().renameAt(this.#fd, detour, this.#fd, toName, 1) : -EEXIST;
    if (second < 0) checked(await this.#move(detour, this, name));
    checked(second);
  }

  async exchange(name: Name, otherFolder: TreeNode, otherName: Name): Promise<void> {
    checked(await this.#make((calls) => calls.exchangeAt(this.#fd, name, (otherFolder as LocalNode).#fd, otherName)));
  }

  async change({ mode, uid, gid, atime, mtime }: AttributeChanges): Promise<void> {
    // chown clears the setuid bits, so it goes before chmod.
    if (uid !== undefined || gid !== undefined) checked(native().changeOwner(this.#fd, uid ?? -1, gid ?? -1));
    if (mode !== undefined && !isSymlink(fstatSync(this.#fd).mode)) chmodSync(this.#path, mode & PERMISSION_BITS);
    if (atime !== undefined || mtime !== undefined) {
      checked(native().setTimes(this.#path, ...timeArguments(atime), ...timeArguments(mtime)));
    }
  }

  async touch(): Promise<void> {
    checked(native().setTimes(this.#path, 0, UTIME_NOW, 0, UTIME_NOW));
  }

  async setXattr(name: Name, value: Buffer | undefined): Promise<void> {
    if (!name.startsWith(XATTR_PREFIX) && !isAclName(name)) throw new FsError('EOPNOTSUPP');
    const result = value ? native().setXattr(this.#path, name, value) : native().removeXattr(this.#path, name);
    const hadNone = result === -ENODATA || (result === -EOPNOTSUPP && !value && isAclName(name));
    if (!hadNone) checked(result);
  }

  watch(token: number): void {
    this.#context.inotify.watch(token, this.#path);
  }

  close(): void {
    const { nlink, mode = 0, size = 0 } = this.#lastStat?.attributes ?? {};
    if (nlink === 0 && isFile(mode) && size > 0) this.#context.removedFiles.close(this.#fd);
    else closeSync(this.#fd);
  }

  #make(call: SlowCall): Promise<number> {
    return this.#context.slowCalls.make(call);
  }

  #isExact(name: Name): boolean {
    const { stats, caseVerdicts } = this.#context;
    this.#exactNames ??= new ExactNames(this.#fd, (this.#lastStat ?? stats.of(this.#fd)).backingId, caseVerdicts);
    return this.#exactNames.isExact(name);
  }

  /** Renames without replacing. Returns the result of the system call. */
  async #move(name: Name, to: LocalNode, toName: Name): Promise<number> {
    const result = await this.#make((calls) => calls.renameAt(this.#fd, name, to.#fd, toName, 0));
    if (result !== -EINVAL) return result;
    // Some filesystems lack RENAME_NOREPLACE, so the check is made here, which is not atomic.
    const inTheWay = native().openPath(to.#fd, toName);
    if (inTheWay === -ENOENT) return native().renameAt(this.#fd, name, to.#fd, toName, 1);
    closeSync(checked(inTheWay));
    return -EEXIST;
  }

  #reopen(flags: number, asOwner: boolean): number {
    const { mode } = fstatSync(this.#fd);
    // Opening a device would reach outside the export, and opening a fifo would block.
    if (!isFile(mode) && !isFolder(mode)) throw new FsError(isSymlink(mode) ? 'ELOOP' : 'ENXIO');
    const open = (): number => openSync(this.#path, flags | constants.O_NONBLOCK);
    return asOwner ? this.#asOwner(open) : open();
  }

  #asOwner<T>(attempt: () => T): T {
    try {
      return attempt();
    } catch (error) {
      const { mode, uid } = fstatSync(this.#fd);
      if (!hasCode(error, 'EACCES') || uid !== process.geteuid?.()) throw error;
      chmodSync(this.#path, (mode & PERMISSION_BITS) | 0o600);
      try {
        return attempt();
      } finally {
        chmodSync(this.#path, mode & PERMISSION_BITS);
      }
    }
  }
}

import { ACCESS_ACL, type Acl, modeBitsOf, withXattr } from '../../../base/acl.js';
import {
  type AttributeChanges,
  type Attributes,
  isFile,
  isFolder,
  MAX_XATTR_BYTES,
  PERMISSION_BITS,
  privilegeBits,
  typeOf,
  XATTR_PREFIX,
} from '../../../base/attributes.js';
import { alignedPieces, type Range } from '../../../base/bytes.js';
import { FsError } from '../../../base/errors.js';
import type { Name } from '../../../base/names.js';
import { NEVER_SHIPPED, WHOLE_FILE } from '../../../store/extents.js';
import {
  attributesAfterWrite,
  type CachedNode,
  looksSparse,
  modeOf,
  sectorsFor,
  sizeOf,
} from '../../../store/nodes.js';
import { writeAcl } from './acl-writes.js';
import { appendLive, canAppendLive } from './appends.js';
import type { Backpressure } from './backpressure.js';
import { cancelWritesBeyond, appendFileChange, appendWrite, WRITE_WINDOW_BYTES } from './coalescing.js';
import { hasUnsentMode } from './conditions.js';
import { TailWrites } from './tail-writes.js';
import type { Context } from '../../cache/context.js';
import type { Caller, ChangeRequest, WriteOptions, XattrCondition } from '../../filesystem.js';
import type { Permissions } from '../../cache/permissions.js';

/** Low enough that the end of any read or write is still an exact JavaScript number. */
const MAX_FILE_BYTES = 2 ** 52;

/** A longer hole is punched in several transactions. */
const PUNCH_STEP_BYTES = 256 * WRITE_WINDOW_BYTES;

/** Changes the bytes and attributes of objects. Each call changes the cache and the oplog in one transaction. */
export class FileWriter {
  readonly #context: Context;
  readonly #backpressure: Backpressure;
  readonly #permissions: Permissions;
  readonly #tailWrites: TailWrites;

  constructor(context: Context, backpressure: Backpressure, permissions: Permissions) {
    this.#context = context;
    this.#backpressure = backpressure;
    this.#permissions = permissions;
    this.#tailWrites = new TailWrites(context, backpressure);
  }

  async write(ino: number, offset: number, data: Buffer, options: WriteOptions, caller: Caller): Promise<void> {
    const { store, kernel } = this.#context;
    await this.#backpressure.waitForRoom(data.length, caller);
    if (data.length === 0 || this.#tailWrites.tryToAdd(ino, offset, data, options, caller)) return;
    this.#backpressure.commit(caller, () => {
      const node = store.nodes.get(ino);
      const { size, mode } = node.metadata.attributes;
      const start = options.append ? size : offset;
      const end = start + data.length;
      this.#checkContentChange(node, end);
      if (options.dropPrivileges && privilegeBits(mode)) this.#change(node, { dropPrivileges: true });
      // The kernel had an old size for the file, so it has cached the appended bytes at the wrong offset.
      if (start !== offset) kernel.nodeChanged(ino, WHOLE_FILE);

      this.#prepareToReplace(node, { start, end });
      const isLive = options.append && node.liveness === 'alive' && canAppendLive(this.#context);
      const time = isLive ? appendLive(this.#context, ino, start, data, offset) : this.#writeAt(node, start, data);
      store.nodes.updateAttributes(ino, attributesAfterWrite(node.metadata.attributes, { start, end }, time));
    });
    this.#tailWrites.noteWritten(ino, { start: offset, end: offset + data.length }, options);
  }

  /** A hole is a write of zeros to everything but the controller, which frees the blocks. */
  async punchHole(ino: number, range: Range, caller: Caller): Promise<void> {
    const { store } = this.#context;
    const node = store.nodes.get(ino);
    this.#checkContentChange(node, 0);
    const inFile = { start: range.start, end: Math.min(range.end, sizeOf(node)) };
    // mkfs punches all of a new image, which may be far too large to go through piece by piece.
    const held = looksSparse(node) ? store.extents.overlapping(ino, inFile) : [];
    const holes = held.filter(({ block, operation }) => block === null && operation === null);
    for (const part of store.extents.gaps(ino, inFile, holes)) {
      for (const step of alignedPieces(part, PUNCH_STEP_BYTES)) {
        await this.#backpressure.waitForRoom(0, caller);
        this.#backpressure.commit(caller, () => this.#punch(store.nodes.get(ino), step));
      }
    }
  }

  async change(ino: number, { growOnly, ...request }: ChangeRequest, caller: Caller): Promise<void> {
    // Truncation is a way to free room, so it never waits for room.
    if (request.size === undefined) await this.#backpressure.waitForRoom(0, caller);
    this.#backpressure.commit(caller, () => {
      const node = this.#context.store.nodes.get(ino);
      if (!growOnly || (request.size ?? 0) > sizeOf(node)) this.#change(node, request);
    });
  }

  async setXattr(
    ino: number,
    name: Name,
    value: Buffer | undefined,
    must: XattrCondition,
    caller: Caller,
  ): Promise<void> {
    const { store, clock } = this.#context;
    if (!name.startsWith(XATTR_PREFIX)) throw new FsError('EOPNOTSUPP');
    this.#permissions.checkCanDo('xattrs');
    if (name === XATTR_PREFIX) throw new FsError('EINVAL');
    await this.#backpressure.waitForRoom(value?.length ?? 0, caller);
    this.#backpressure.commit(caller, () => {
      const { metadata, liveness } = store.nodes.get(ino);
      if (!isFile(metadata.attributes.mode) && !isFolder(metadata.attributes.mode)) throw new FsError('EPERM');
      this.#permissions.checkMaySetXattr(metadata);
      const exists = metadata.xattrs.some((xattr) => xattr.name === name);
      if (exists && must === 'beNew') throw new FsError('EEXIST');
      if (!exists && (must === 'exist' || !value)) throw new FsError('ENODATA');
      const xattrs = withXattr(metadata.xattrs, name, value && Buffer.from(value));
      if (xattrs.reduce((sum, xattr) => sum + xattr.name.length + xattr.value.length, 0) > MAX_XATTR_BYTES)
        throw new FsError('ENOSPC');
      store.nodes.update(ino, {
        metadata: { ...metadata, xattrs, attributes: { ...metadata.attributes, ctime: clock.stamp() } },
      });
      if (liveness !== 'unlinked') store.oplog.append({ kind: 'setXattr', node: ino, name, value });
    });
  }

  /** Sets or removes an ACL as a program gives it, with this machine's ids. */
  async setAcl(ino: number, name: Name, value: Buffer | undefined, caller: Caller): Promise<void> {
    await this.#backpressure.waitForRoom(value?.length ?? 0, caller);
    this.#backpressure.commit(caller, () => {
      const node = this.#context.store.nodes.get(ino);
      this.#setAcl(node, name, this.#permissions.aclToServer(node.metadata.attributes, name, value));
    });
  }

  /** Gives one of the serving user's objects a group of the server, if that user may. */
  async setServerGroup(ino: number, gid: number, caller: Caller): Promise<void> {
    const { store } = this.#context;
    await this.#backpressure.waitForRoom(0, caller);
    this.#backpressure.commit(caller, () => {
      if (store.nodes.get(ino).metadata.attributes.gid === gid || !this.#permissions.mayGiveGroup(gid)) return;
      store.oplog.append({ kind: 'change', node: ino, changes: { gid } });
      store.nodes.updateAttributes(ino, { gid });
    });
  }

  /** Like `setAcl`, with the server's ids. */
  async setServerAcl(ino: number, name: Name, acl: Acl | undefined, caller: Caller): Promise<void> {
    await this.#backpressure.waitForRoom(0, caller);
    this.#backpressure.commit(caller, () => this.#setAcl(this.#context.store.nodes.get(ino), name, acl));
  }

  #setAcl(node: CachedNode, name: Name, acl: Acl | undefined): void {
    const { store, clock } = this.#context;
    const isWritten = writeAcl(store, node, name, acl);
    const mode = acl ? (modeOf(node) & ~0o777) | modeBitsOf(acl) : modeOf(node);
    if (name === ACCESS_ACL && (isWritten || acl)) this.#change(store.nodes.get(node.ino), { mode });
    else if (isWritten) store.nodes.updateAttributes(node.ino, { ctime: clock.stamp() });
  }

  /** Stores the bytes, and puts them in the oplog. Returns the time of the write. */
  #writeAt(node: CachedNode, start: number, data: Buffer): bigint {
    const { store, clock } = this.#context;
    const { ino } = node;
    const time = clock.stamp();
    store.oplog.appends.forgetFile(ino);
    store.extents.addZeros(ino, { start: sizeOf(node), end: start }, null);
    for (const piece of alignedPieces({ start, end: start + data.length }, WRITE_WINDOW_BYTES)) {
      const operation = node.liveness === 'unlinked' ? NEVER_SHIPPED : appendWrite(store, ino, piece, time);
      store.extents.write(ino, piece.start, data.subarray(piece.start - start, piece.end - start), operation);
    }
    return time;
  }

  #punch(node: CachedNode, { start, end }: Range): void {
    const { store, clock } = this.#context;
    const { ino } = node;
    const range = { start, end: Math.min(end, sizeOf(node)) };
    const time = clock.stamp();
    if (privilegeBits(modeOf(node))) this.#change(node, { dropPrivileges: true });
    this.#prepareToReplace(node, range);
    store.oplog.appends.forgetFile(ino);
    store.extents.cut(ino, range);
    for (const piece of alignedPieces(range, WRITE_WINDOW_BYTES)) {
      const write = { kind: 'write', node: ino, offset: piece.start, length: piece.end - piece.start, time } as const;
      store.extents.addZeros(ino, piece, node.liveness === 'unlinked' ? NEVER_SHIPPED : store.oplog.appendHole(write));
    }
    const blocks = Math.max(0, node.metadata.attributes.blocks - Math.floor((range.end - start) / 4096) * 8);
    store.nodes.updateAttributes(ino, { blocks, mtime: time, ctime: time });
  }

  #prepareToReplace(node: CachedNode, range: Range): void {
    this.#context.store.releaseSnapshot(node.ino);
    this.#context.store.replaced.keep(node.ino, range);
    this.#context.store.originals.keep(node, range);
  }

  #change(node: CachedNode, request: ChangeRequest): void {
    const { store, clock } = this.#context;
    const { ino } = node;
    const current = node.metadata.attributes;
    const now = clock.stamp();
    const changes = this.#permissions.toServer(node, this.#changesOf(current, request, now));
    const { size } = changes;
    if (request.mtime === 'now' && !this.#permissions.mayActAsOwner(current))
      this.#permissions.checkMayWrite(node.metadata);
    const local: Partial<Attributes> = Object.fromEntries(
      Object.entries(changes).filter(([, value]) => value !== undefined),
    );
    if (size !== undefined) {
      this.#checkContentChange(node, size);
      store.oplog.appends.forgetFile(ino);
      store.releaseSnapshot(ino);
      store.replaced.keep(ino, { ...WHOLE_FILE, start: size });
      if (size === 0 && node.liveness === 'alive') store.bases.retireForRewrite(node);
      store.originals.keep(node, { ...WHOLE_FILE, start: size });
      cancelWritesBeyond(store, ino, size, store.extents.cut(ino, { ...WHOLE_FILE, start: size }));
      store.extents.addZeros(ino, { start: current.size, end: size }, null);
      local.blocks = Math.min(current.blocks, sectorsFor(size));
    }
    // A new file's base is the mode of its creation, which the server keeps if the file is replaced before this change is sent.
    const hasBase = node.id !== 0 || isFile(current.mode);
    const isFirstModeChange = local.mode !== undefined && !node.baseMode && hasBase && !hasUnsentMode(store, ino);
    if (node.liveness !== 'unlinked' && Object.keys(local).length > 0) {
      if (isFile(current.mode)) appendFileChange(store, ino, changes);
      else store.oplog.append({ kind: 'change', node: ino, changes });
    }
    if (local.mode !== undefined) local.mode |= typeOf(current.mode);
    store.nodes.updateAttributes(ino, { ...local, ctime: now }, isFirstModeChange ? { baseMode: current.mode } : {});
  }

  #changesOf(
    current: Attributes,
    { dropPrivileges, atime, mtime, ...rest }: ChangeRequest,
    now: bigint,
  ): AttributeChanges {
    // Others may only set both times to the present, or truncate.
    const setsOneTime = rest.size === undefined && atime !== mtime;
    const setsTimes = typeof atime === 'bigint' || typeof mtime === 'bigint' || setsOneTime;
    if (setsTimes && !this.#permissions.mayActAsOwner(current)) throw new FsError('EPERM');
    const wanted = rest.mode ?? current.mode;
    const dropped =
      dropPrivileges && this.#permissions.mayActAsOwner(current) ? privilegeBits(typeOf(current.mode) | wanted) : 0;
    const timeOf = (time: bigint | 'now' | undefined): bigint | undefined => (time === 'now' ? now : time);
    // The server clears setuid and setgid on any change of owner, so the mode must be given if they are to stay.
    const namesMode =
      rest.mode !== undefined || dropped !== 0 || ((rest.uid ?? rest.gid) !== undefined && privilegeBits(wanted) !== 0);
    return {
      ...rest,
      mode: namesMode ? wanted & ~dropped & PERMISSION_BITS : undefined,
      atime: timeOf(atime),
      mtime: timeOf(mtime) ?? (rest.size === undefined ? undefined : now),
    };
  }

  #checkContentChange(node: CachedNode, end: number): void {
    if (!isFile(modeOf(node))) throw new FsError(isFolder(modeOf(node)) ? 'EISDIR' : 'EINVAL');
    if (end > MAX_FILE_BYTES) throw new FsError('EFBIG');
    this.#permissions.checkMayWrite(node.metadata);
  }
}

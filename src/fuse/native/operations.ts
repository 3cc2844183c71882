import { type DiskSpace, type NewObject, PERMISSION_BITS, S_IFDIR, S_IFLNK } from '../../base/attributes.js';
import type { Clock } from '../../base/clock.js';
import { FsError, hasCode } from '../../base/errors.js';
import { MAX_NAME_BYTES, type Name, nameFromText } from '../../base/names.js';
import type { Caller, ChangeRequest, Filesystem, NodeView } from '../../vfs/filesystem.js';
import { checkReadable } from '../denied-reads.js';
import { errnoOfFailure } from '../errno.js';
import { openRequestOf } from '../open-flags.js';
import { xattrCondition, xattrNames, xattrValue } from '../xattrs.js';
import type { RawOperation, Respond } from './binding.js';
import { isDropperOpen, type PageDropper } from './page-dropper.js';
import { Paths } from './paths.js';
import { SizeGate } from './size-gate.js';

const TWO_TO_32 = 2 ** 32;
const NS_PER_MS = 1_000_000n;
const UNCHANGED_ID = 0xffffffff;
/** `Paths` never gives out this handle. */
const DROPPER_HANDLE = 0;

type Result = Parameters<Respond>;

const join = (low: number, high: number): number => low + high * TWO_TO_32;
const split = (value: number): number[] => [value % TWO_TO_32, Math.floor(value / TWO_TO_32)];

function statArray({ ino, attributes }: NodeView): Uint32Array {
  const { mode, uid, gid, size, nlink, rdev, blocks, atime, mtime, ctime } = attributes;
  const times = [atime, mtime, ctime].flatMap((time) => split(Math.max(0, Number(time / NS_PER_MS))));
  return Uint32Array.from([
    mode,
    uid,
    gid,
    ...split(size),
    0,
    nlink,
    ino,
    rdev,
    128 * 1024,
    ...split(blocks),
    ...times,
  ]);
}

/** The library's counts have 32 bits, so a large disk is reported in larger blocks. */
function statfsArray({ blockSize, blocks, freeBlocks, availableBlocks, files, freeFiles }: DiskSpace): Uint32Array {
  let scale = 1n;
  while (blocks / scale >= TWO_TO_32) scale *= 2n;
  const size = blockSize * Number(scale);
  const counts = [blocks / scale, freeBlocks / scale, availableBlocks / scale, files, freeFiles, freeFiles];
  return Uint32Array.from([
    size,
    size,
    ...counts.map((count) => Math.min(Number(count), TWO_TO_32 - 1)),
    0,
    0,
    MAX_NAME_BYTES,
  ]);
}

/** The result of getxattr or listxattr. An empty buffer asks only for the length. */
function copyOut(bytes: Buffer, into: Buffer): Result {
  if (into.length > 0 && bytes.length > into.length) throw new FsError('ERANGE');
  bytes.copy(into);
  return [bytes.length, into.buffer];
}

function xattrName(text: string): Name {
  if (text.includes('\ufffd')) throw new FsError('EILSEQ');
  return nameFromText(text);
}

/**
 * Implements the library's operations on a `Filesystem`. Paths arrive with one character for each byte, by way of
 * libfuse's iconv module.
 */
export function nativeOperations(
  filesystem: Filesystem,
  user: Caller,
  dropper: PageDropper,
  clock: Clock,
): Record<string, RawOperation> {
  const paths = new Paths(filesystem);
  const gate = new SizeGate(filesystem, dropper, clock);

  /** Wraps an async operation. `onFailure` supplies the call's buffer, which the library needs back even on error. */
  const operation =
    <Args extends unknown[]>(
      run: (...args: Args) => Promise<Result | void>,
      onFailure?: (...args: Args) => unknown[],
    ) =>
    (respond: Respond, ...args: Args): void => {
      const fail = (error: unknown): void => {
        filesystem.noteFailure(error);
        respond(-errnoOfFailure(error), ...(onFailure?.(...args) ?? []));
      };
      run(...args).then((result) => respond(...(result ?? [0])), fail);
    };
  const create = async (path: Name, what: NewObject): Promise<void> =>
    void (await filesystem.create(await paths.entry(path), what, user));
  const change = async (path: Name, request: ChangeRequest): Promise<void> =>
    filesystem.change(await paths.ino(path), request, user);
  const truncate = (ino: number, size: number, caller: Caller): Promise<void> =>
    gate.truncate(ino, size, () => filesystem.change(ino, { size }, caller));
  const stat = async (ino: number, path: Name, isByHandle: boolean): Promise<Uint32Array> => {
    await filesystem.refresh?.(ino);
    return statArray(await gate.pass(ino, path, isByHandle));
  };
  const idOf = (id: number): number | undefined => (id === UNCHANGED_ID ? undefined : id);

  return {
    getattr: operation(async (path: Name) => [0, await stat(await paths.ino(path), path, false)]),
    fgetattr: operation(async (path: Name, handle: number) => [0, await stat(paths.opened(handle).ino, path, true)]),
    statfs: operation(async () => [0, statfsArray(await filesystem.diskSpace())]),
    readlink: operation(async (path: Name) => [0, await filesystem.readLink(await paths.ino(path))]),

    readdir: operation(async (path: Name) => {
      const [names, stats]: [Name[], Uint32Array[]] = [[], []];
      await filesystem.list(
        await paths.ino(path),
        0,
        ({ name, ino }) => names.push(name) === stats.push(statArray(filesystem.view(ino))),
      );
      return [0, names, stats];
    }),

    open: operation(async (path: Name, flags: number) => {
      if (isDropperOpen(flags)) return [0, DROPPER_HANDLE];
      const ino = await paths.ino(path);
      if (openRequestOf(flags).read) await checkReadable(filesystem, ino, user);
      const handle = await paths.open(ino, flags, user);
      await gate.open(paths.opened(handle).ino, handle, path);
      return [0, handle];
    }),
    release: operation(async (_: Name, handle: number) => {
      if (handle === DROPPER_HANDLE) return;
      gate.noteReleased(paths.opened(handle).ino, handle);
      await paths.release(handle);
    }),
    read: operation(
      async (path: Name, handle: number, into: Buffer, length: number, low: number, high: number) => {
        const file = paths.opened(handle);
        const start = join(low, high);
        const read = async (): Promise<number> => (await filesystem.read(file.ino, start, length, file)).copy(into);
        const count = await gate.read(file.ino, handle, path, { start, end: start + length }, read);
        return [count, count, into.buffer];
      },
      (...args) => [0, args[2].buffer],
    ),
    write: operation(
      async (path: Name, handle: number, data: Buffer, length: number, low: number, high: number) => {
        const file = paths.opened(handle);
        const count = await gate.write(file.ino, path, length, () =>
          filesystem.write(file.ino, join(low, high), data.subarray(0, length), file, file),
        );
        if (join(low, high) + count >= filesystem.view(file.ino).attributes.size)
          gate.noteOwnSize(file.ino, join(low, high) + count);
        return [count, count, data.buffer];
      },
      (...args) => [0, args[2].buffer],
    ),
    fsync: operation((_: Name, __: number, handle: number) => filesystem.fsync(paths.opened(handle).ino)),
    fsyncdir: operation(async (path: Name) => filesystem.fsync(await paths.ino(path))),

    truncate: operation(async (path: Name, low: number, high: number) =>
      truncate(await paths.ino(path), join(low, high), user),
    ),
    ftruncate: operation(async (_: Name, handle: number, low: number, high: number) =>
      truncate(paths.opened(handle).ino, join(low, high), paths.opened(handle)),
    ),
    chmod: operation((path: Name, mode: number) => change(path, { mode })),
    chown: operation((path: Name, uid: number, gid: number) => change(path, { uid: idOf(uid), gid: idOf(gid) })),
    utimens: operation(async (path: Name, atimeMs?: bigint, mtimeMs?: bigint) => {
      if (atimeMs === undefined || mtimeMs === undefined) throw new FsError('EOPNOTSUPP');
      await change(path, { atime: atimeMs * NS_PER_MS, mtime: mtimeMs * NS_PER_MS, mayMeanNow: true });
    }),

    mknod: operation((path: Name, mode: number, rdev: number) =>
      // The kernel also calls this for O_CREAT, having just found the name missing. On ESTALE it looks again.
      create(path, { mode, rdev }).catch((error: unknown) => {
        throw hasCode(error, 'EEXIST') ? new FsError('ESTALE') : error;
      }),
    ),
    mkdir: operation((path: Name, mode: number) => create(path, { mode: S_IFDIR | (mode & PERMISSION_BITS) })),
    symlink: operation((target: Name, path: Name) => create(path, { mode: S_IFLNK | 0o777, target })),
    link: operation(async (from: Name, to: Name) =>
      filesystem.link(await paths.entry(to), await paths.ino(from), user),
    ),
    unlink: operation(async (path: Name) =>
      paths.unhide(path) ? undefined : filesystem.remove(await paths.entry(path), false, user),
    ),
    rmdir: operation(async (path: Name) => filesystem.remove(await paths.entry(path), true, user)),
    rename: operation(async (from: Name, to: Name) => {
      const entry = await paths.entry(from);
      if (!paths.isForHiding(to)) return filesystem.rename(entry, await paths.entry(to), true, user);
      const ino = await paths.ino(from);
      await filesystem.remove(entry, false, user);
      return paths.hide(to, ino);
    }),

    getxattr: operation(
      async (path: Name, name: string, into: Buffer) =>
        copyOut(await xattrValue(filesystem, await paths.ino(path), xattrName(name)), into),
      (...args) => [args[2].buffer],
    ),
    listxattr: operation(
      async (path: Name, into: Buffer) => copyOut(await xattrNames(filesystem, await paths.ino(path)), into),
      (_, into) => [into.buffer],
    ),
    setxattr: operation(
      async (path: Name, name: string, value: Buffer, _: number, flags: number) => {
        await filesystem.setXattr(await paths.ino(path), xattrName(name), value, xattrCondition(flags), user);
        return [0, value.buffer];
      },
      (...args) => [args[2].buffer],
    ),
    removexattr: operation(async (path: Name, name: string) =>
      filesystem.setXattr(await paths.ino(path), xattrName(name), undefined, 'exist', user),
    ),
  };
}

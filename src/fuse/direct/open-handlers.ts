/**
 * The handlers for opens and locks, which only a filesystem with `handles` or `locks` gets. For any other filesystem
 * the driver answers ENOSYS, after which the kernel never asks again: opening a cached file then costs no request, and
 * locks stay on this machine.
 */
import { PERMISSION_BITS, S_IFREG } from '../../base/attributes.js';
import { type Reader, Writer } from '../../base/bytes.js';
import { FsError } from '../../base/errors.js';
import type { Filesystem, Handles, Lock, Locks, OpenedFile } from '../../vfs/filesystem.js';
import { checkReadable } from '../denied-reads.js';
import { openRequestOf } from '../open-flags.js';
import { type Handler, HANDLERS, holdAndReply, NEW_ATTRIBUTES_MS, emptyReply, entryOf } from './handlers.js';
import { LeasedPageGuard } from './leased-page-guard.js';
import { LeasedPages } from './leased-pages.js';
import type { Notifier } from './notifier.js';
import type { PageGuard } from './page-guard.js';
import { type KernelRequest, Opcode } from './protocol.js';

const OpenFlag = { DIRECT_IO: 1, KEEP_CACHE: 2 } as const;
const LOCK_TYPES = ['read', 'write', 'unlock'] as const;
const LOCK_IS_FLOCK = 1;
const END_OF_FILE = 2n ** 63n - 1n;

type Handlers = Partial<Record<number, Handler>>;

function openReply({ handle, caching }: OpenedFile): Buffer {
  return new Writer(16)
    .u53(handle)
    .u53(caching === 'never' ? OpenFlag.DIRECT_IO : OpenFlag.KEEP_CACHE)
    .finish();
}

function fileHandlers(handles: Handles): Handlers {
  /** Builds the reply to an open, or releases the handle: the kernel sends no RELEASE for a handle it never got. */
  const replyOrRelease = async (
    request: KernelRequest,
    { handle }: OpenedFile,
    reply: () => Buffer,
  ): Promise<Buffer> => {
    try {
      if (request.interrupted) throw new FsError('EINTR');
      return reply();
    } catch (error) {
      await handles.release(handle);
      throw error;
    }
  };
  return {
    async [Opcode.OPEN](filesystem, request, pages) {
      const wanted = openRequestOf(request.body.u32());
      if (wanted.read) await checkReadable(filesystem, request.ino, request);
      const open = async (): Promise<OpenedFile> => {
        const file = await handles.open(request.ino, wanted, request);
        if (wanted.truncate) pages.noteTruncated(request.ino, 0);
        return file;
      };
      const opened = await (wanted.truncate ? pages.change(request, open) : open());
      return replyOrRelease(request, opened, () => openReply(opened));
    },
    async [Opcode.CREATE](filesystem, request, pages) {
      const [flags, asked, umask] = [request.body.u32(), request.body.u32(), request.body.u32()];
      const mode = filesystem.creationMode(request.ino, asked, umask);
      request.body.skip(4);
      const opened = await handles.create(entryOf(request), mode & PERMISSION_BITS, openRequestOf(flags), request);
      return replyOrRelease(request, opened, () =>
        Buffer.concat([holdAndReply(filesystem, request, pages, opened.ino, NEW_ATTRIBUTES_MS), openReply(opened)]),
      );
    },
    [Opcode.RELEASE]: (_, { body }) => handles.release(body.u53()).then(emptyReply),
    // The kernel caches listings if OPENDIR gets ENOSYS. A reply with no flags keeps it from doing so.
    [Opcode.OPENDIR]: () => Buffer.alloc(16),
    [Opcode.RELEASEDIR]: emptyReply,
  };
}

/** Without `handles`, the file is opened as the kernel opens any other: with no handle, and keeping its pages. */
function unnamedFileHandler(handles: Handles | undefined): Handler {
  return async (filesystem, request, pages) => {
    const [flags, asked, umask] = [request.body.u32(), request.body.u32(), request.body.u32()];
    const mode = filesystem.creationMode(request.ino, asked, umask);
    const ino = await filesystem.createUnnamed?.(request.ino, { mode: S_IFREG | (mode & PERMISSION_BITS) }, request);
    if (ino === undefined) throw new FsError('EOPNOTSUPP');
    let opened: OpenedFile | undefined;
    try {
      opened = await handles?.open(ino, { ...openRequestOf(flags), truncate: false }, request);
      const entry = holdAndReply(filesystem, request, pages, ino, NEW_ATTRIBUTES_MS);
      return Buffer.concat([entry, openReply(opened ?? { handle: 0, caching: 'keep' })]);
    } catch (error) {
      if (opened) await handles?.release(opened.handle);
      throw error;
    } finally {
      filesystem.forget(ino, 1);
    }
  };
}

function readLock(body: Reader): Lock {
  const clamp = (offset: bigint): number => Math.min(Number(offset), Number.MAX_SAFE_INTEGER);
  const [owner, start, last] = [body.u64(), body.u64(), body.u64()];
  const [type, pid, flags] = [LOCK_TYPES[body.u32()], body.u32(), body.u32()];
  if (!type) throw new FsError('EINVAL');
  return {
    type,
    owner,
    pid,
    start: Math.min(clamp(start), Number.MAX_SAFE_INTEGER - 1),
    end: clamp(last + 1n),
    isFlock: (flags & LOCK_IS_FLOCK) !== 0,
  };
}

function lockHandlers(locks: Locks): Handlers {
  const setLock =
    (mayWait: boolean): Handler =>
    (_, request) =>
      locks.set(request.ino, readLock(request.readHandle()), mayWait, request).then(emptyReply);
  return {
    [Opcode.SETLK]: setLock(false),
    [Opcode.SETLKW]: setLock(true),
    [Opcode.FLUSH]: (_, { ino, body }) => locks.releaseOwner(ino, body.skip(16).u64()).then(emptyReply),
    async [Opcode.GETLK](_, request) {
      const {
        type = 'unlock',
        start = 0,
        end = 1,
        pid = 0,
      } = (await locks.find(request.ino, readLock(request.readHandle()))) ?? {};
      const last = end === Number.MAX_SAFE_INTEGER ? END_OF_FILE : BigInt(end - 1);
      return new Writer().u53(start).u64(last).u32(LOCK_TYPES.indexOf(type)).u32(pid).finish();
    },
  };
}

const allocate: Handler = (filesystem, request, pages) =>
  pages.edit(request, async () => (HANDLERS[Opcode.FALLOCATE] as Handler)(filesystem, request, pages));

/** An ACL sets the mode too, which a kernel that does not check ACLs does not expect. */
const setXattr =
  (notifier: Notifier): Handler =>
  async (filesystem, request, pages) => {
    const modeNow = (): number => filesystem.view(request.ino).attributes.mode;
    const before = modeNow();
    const reply = await (HANDLERS[Opcode.SETXATTR] as Handler)(filesystem, request, pages);
    if (modeNow() !== before) await (notifier.expireNow?.(request.ino) ?? notifier.node(request.ino, undefined));
    return reply;
  };

export function handlersFor(filesystem: Filesystem, notifier: Notifier, pages: PageGuard): Handlers {
  const { handles, locks } = filesystem;
  const leased =
    pages instanceof LeasedPageGuard && handles ? new LeasedPages(filesystem, handles, notifier, pages) : undefined;
  return {
    ...HANDLERS,
    [Opcode.SETXATTR]: setXattr(notifier),
    [Opcode.TMPFILE]: unnamedFileHandler(leased?.handles ?? handles),
    ...(handles && fileHandlers(leased?.handles ?? handles)),
    ...(leased && { [Opcode.GETATTR]: leased.getAttributes, [Opcode.FALLOCATE]: allocate }),
    ...(locks && lockHandlers(locks)),
  };
}

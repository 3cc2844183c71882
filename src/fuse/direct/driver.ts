import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { KiB, NO_BYTES, Reader } from '../../base/bytes.js';
import { FsError } from '../../base/errors.js';
import { native } from '../../base/native.js';
import { Signal } from '../../base/waiting.js';
import type { Driver, MountRequest } from '../driver.js';
import { errnoOfFailure } from '../errno.js';
import { unmount } from '../mount-table.js';
import { mountDevice } from './device.js';
import { handlersFor } from './open-handlers.js';
import { BusyPolling } from './busy-polling.js';
import { isBeingKilled } from './callers.js';
import { LeasedPageGuard } from './leased-page-guard.js';
import { Notifier } from './notifier.js';
import { PageGuard } from './page-guard.js';
import {
  initReply,
  KernelRequest,
  MAJOR_VERSION,
  MAX_WRITE_BYTES,
  OLDEST_MINOR_VERSION,
  Opcode,
  readOffer,
} from './protocol.js';
import { Replies } from './replies.js';

const { EAGAIN, EINTR, EIO, ENOENT, ENOSYS } = constants.errno;

const BUFFER_BYTES = MAX_WRITE_BYTES + 8 * KiB;
/** A request up to this size is copied out of the buffer. A larger one keeps the buffer until it is answered. */
const COPIED_BYTES = 32 * KiB;
/** After this many requests in a row, the driver yields to the event loop, so that timers and sockets are served. */
const REQUESTS_PER_POLL = 32;
const INTERRUPT_POLL_MS = 50;

/** The direct driver: reads the kernel's requests from /dev/fuse, dispatches them to the handlers, and replies. */
class DirectDriver implements Driver {
  readonly ended: Promise<void>;
  readonly ready: Promise<void>;

  readonly #fd: number;
  readonly #mount: MountRequest;
  readonly #stopPolling: () => void;
  readonly #changed = new Signal();
  readonly #unanswered = new Map<bigint, KernelRequest>();
  readonly #replies: Replies;
  readonly #polling = new BusyPolling();
  readonly #spareBuffers: Buffer[] = [];
  /** These three are made at INIT, which precedes all other requests and lists kernel features. */
  #handlers: ReturnType<typeof handlersFor> = {};
  #notifier: Notifier | undefined;
  #pages: PageGuard | undefined;
  #state: 'starting' | 'serving' | 'ended' = 'starting';

  constructor(fd: number, mount: MountRequest) {
    this.#fd = fd;
    this.#mount = mount;
    this.#replies = new Replies(fd, mount.log);
    this.#stopPolling = native().watchReadable(fd, () => this.#readRequests());
    this.ready = this.#changed.until(() => this.#state !== 'starting');
    this.ended = this.#changed.until(() => this.#state === 'ended');
  }

  get isServing(): boolean {
    return this.#state === 'serving';
  }

  async close(): Promise<void> {
    await this.#notifier?.stop();
    this.#enter('ended');
    await this.#replies.finished();
    closeSync(this.#fd);
  }

  #enter(state: 'serving' | 'ended'): void {
    this.#state = state;
    if (state === 'ended') {
      this.#stopPolling();
      void this.#notifier?.stop();
    }
    this.#changed.notify();
  }

  #readRequests(): void {
    for (let count = 0; count < REQUESTS_PER_POLL && this.#state !== 'ended'; count++) {
      const buffer = this.#spareBuffers.pop() ?? Buffer.allocUnsafeSlow(BUFFER_BYTES);
      const length = native().readSome(this.#fd, buffer);
      if (length > COPIED_BYTES) {
        this.#dispatch(
          buffer.subarray(0, length),
          () => this.#spareBuffers.length < 4 && this.#spareBuffers.push(buffer),
        );
        continue;
      }
      this.#spareBuffers.push(buffer);
      if (length === -EAGAIN) return count > 0 ? this.#polling.extend() : undefined;
      if (length > 0) this.#dispatch(Buffer.from(buffer.subarray(0, length)));
      else if (length !== -EINTR && length !== -ENOENT) this.#enter('ended');
    }
  }

  #dispatch(bytes: Buffer, onDone?: () => unknown): void {
    const request = new KernelRequest(new Reader(bytes));
    try {
      const reply = this.#handle(request);
      if (reply instanceof Promise) {
        this.#unanswered.set(request.unique, request);
        reply.then(
          (body) => this.#answer(request, 0, body, onDone),
          (error: unknown) => this.#answer(request, this.#errnoOf(error), NO_BYTES, onDone),
        );
      } else if (reply) this.#answer(request, 0, reply, onDone);
    } catch (error) {
      this.#answer(request, this.#errnoOf(error), NO_BYTES, onDone);
    }
  }

  /** Returns the body of the reply, or undefined if the request takes no reply or has already been answered. */
  #handle(request: KernelRequest): Buffer | Promise<Buffer> | undefined {
    const { filesystem } = this.#mount;
    const { opcode, ino, body } = request;
    const handler = this.#handlers[opcode];
    const pages = this.#pages;
    if (!pages) this.#init(request);
    else if (handler) return handler(filesystem, request, pages);
    else if (opcode === Opcode.FORGET) pages.forget(ino, body.u53());
    else if (opcode === Opcode.BATCH_FORGET) for (body.skip(8); body.left > 0;) pages.forget(body.u53(), body.u53());
    else if (opcode === Opcode.INTERRUPT) this.#interrupt(body.u64());
    else this.#answer(request, ENOSYS, NO_BYTES);
    return undefined;
  }

  #init(request: KernelRequest): void {
    const { filesystem, clock, allowOther } = this.#mount;
    const offer = readOffer(request.body);
    if (offer.major !== MAJOR_VERSION || offer.minor < OLDEST_MINOR_VERSION) {
      this.#answer(request, EIO, NO_BYTES);
      return this.#enter('ended');
    }
    this.#answer(request, 0, initReply(filesystem, offer, allowOther && filesystem.leaveAclsToKernel()));
    this.#notifier = new Notifier(this.#fd, offer);
    this.#pages = new (filesystem.cachesUnderLease ? LeasedPageGuard : PageGuard)(filesystem, this.#notifier, clock);
    this.#handlers = handlersFor(filesystem, this.#notifier, this.#pages);
    // After ENOSYS the kernel takes every file for all data.
    if (!filesystem.seek) this.#handlers[Opcode.LSEEK] = undefined;
    this.#enter('serving');
  }

  /** Handles INTERRUPT. The kernel sends it only for the first signal, so the caller is polled until the reply. */
  #interrupt(unique: bigint): void {
    const request = this.#unanswered.get(unique);
    if (!request) return;
    // The check runs from a timer, so it never falls between a request's effect and its reply.
    const checkCaller = (): void => {
      if (!this.#unanswered.has(unique)) return;
      if (isBeingKilled(request.pid)) {
        this.#answer(request, EINTR, NO_BYTES);
        request.markInterrupted();
      } else this.#mount.clock.after(INTERRUPT_POLL_MS, checkCaller);
      request.abortBlockingCall();
    };
    this.#mount.clock.after(0, checkCaller);
  }

  #errnoOf(error: unknown): number {
    this.#mount.filesystem.noteFailure(error);
    return errnoOfFailure(error);
  }

  #answer(request: KernelRequest, errno: number, body: Buffer, onDone?: () => unknown): void {
    onDone?.();
    this.#unanswered.delete(request.unique);
    if (request.interrupted || this.#state === 'ended') return;
    this.#replies.send(request, errno, body);
  }
}

export async function mountDirect(request: MountRequest): Promise<Driver> {
  const driver = new DirectDriver(await mountDevice(request), request);
  await driver.ready;
  if (driver.isServing) return driver;
  await driver.close();
  await unmount(request.mountpoint, 'lazy');
  throw new FsError('ENOSYS', 'this kernel is too old for the direct driver: use --driver fuse-native');
}

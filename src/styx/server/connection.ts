import { randomInt } from 'node:crypto';
import type { Duplex } from 'node:stream';
import { MiB, totalLength } from '../../base/bytes.js';
import { FsError, isExpected, messageOf, toFsError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { nameFromText } from '../../base/names.js';
import { Mutex, Signal } from '../../base/waiting.js';
import { Codec, tagOfFrame } from '../codec.js';
import { type Dialect, DIALECTS, MAX_MSIZE, MIN_MSIZE, NOFID, NOTAG } from '../constants.js';
import { Deframer, sendFrame } from '../framing.js';
import type { AnyRequest, Kind, Reply, Request } from '../messages.js';
import { classicHandlers } from './classic-requests.js';
import { FidTable } from './fid-table.js';
import { clunkFid, type Conversation } from './fids.js';
import { linuxHandlers } from './linux-requests.js';
import { ConnectionLocks } from './locks.js';
import { type ParkingSpace, PROCESS_PARKING_SPACE } from './parked-fids.js';
import type { Service } from './service.js';
import { sharedHandlers } from './shared-requests.js';

export const MAX_REQUESTS_IN_FLIGHT = 4096;
/** The server stops reading from a client that has this many bytes of unanswered requests, or of unread replies. */
const MAX_BACKLOG_BYTES = 16 * MiB;

const HANDLERS = { ...sharedHandlers, ...classicHandlers, ...linuxHandlers };
type Handler = (conversation: Conversation, body: unknown, signal: AbortSignal) => Promise<Reply<Kind>>;

interface Task {
  abort: AbortController;
  started: boolean;
  /** The tags of the Tflush requests to answer, in order, once this request is settled. */
  flushes: number[];
}

function fidsOf(body: object): number[] {
  const { fid, newfid, otherFid } = body as { fid?: number; newfid?: number; otherFid?: number };
  return [fid, newfid, otherFid].filter((number) => number !== undefined);
}

/**
 * The buffer space to reserve for a request's reply. A read that may block indefinitely reserves none, since it would
 * withhold that space from all other reads.
 */
function replyBytesFor({ fids, msize }: Conversation, { kind, body }: AnyRequest): number {
  return (kind === 'read' || kind === 'readdir') && !fids.mayBlock(body.fid) ? Math.min(body.count, msize) : 0;
}

/** A version with an unknown suffix still gets the base protocol. */
function chooseDialect(version: string): Dialect | undefined {
  return DIALECTS.find((dialect) => dialect === version) ?? (version.startsWith('9P2000') ? '9P2000' : undefined);
}

/**
 * Serves 9P to one client. Requests that share a fid run in the order in which they arrived, and all others run
 * concurrently. A flushed request is either answered before its Rflush, or is never answered and has no effect.
 */
export class ServerConnection {
  /** Resolves once the client has gone and its fids are closed. */
  readonly finished: Promise<void>;

  readonly #stream: Duplex;
  readonly #service: Service;
  readonly #log: Log;
  readonly #parkingSpace: ParkingSpace;
  readonly #deframer = new Deframer();
  readonly #tasks = new Map<number, Task>();
  /** For each fid, the completion of the last request that is queued on it. */
  readonly #queues = new Map<number, Promise<void>>();
  #codec = new Codec('9P2000');
  #conversation: Conversation | undefined;
  #backlogBytes = 0;
  /** Buffer space reserved for the replies of the reads that are running. */
  #reservedBytes = 0;
  readonly #spaceFreed = new Signal();
  /** Reads queue here for buffer space. Otherwise each read that ends would wake all that are waiting. */
  readonly #readQueue = new Mutex();

  constructor(stream: Duplex, service: Service, log: Log, parkingSpace = PROCESS_PARKING_SPACE) {
    this.#parkingSpace = parkingSpace;
    this.#stream = stream;
    this.#service = service;
    this.#log = log;
    stream.on('data', (chunk: Buffer) => this.#receive(chunk));
    stream.on('drain', () => this.#throttle());
    stream.on('error', (error) => log.debug({ reason: error.message }, 'a connection broke'));
    this.finished = new Promise((resolve) => stream.once('close', () => resolve(this.#endConversation())));
  }

  close(): void {
    this.#stream.destroy();
  }

  #receive(chunk: Buffer): void {
    if (this.#stream.writableEnded) return;
    this.#deframer.push(chunk);
    try {
      for (let frame = this.#deframer.next(); frame; frame = this.#deframer.next()) this.#accept(frame);
    } catch (error) {
      this.#log.warn({ reason: messageOf(error) }, 'dropped a client that broke the protocol');
      this.#stream.end(this.#codec.encodeError(NOTAG, toFsError(error)), () => this.close());
    }
    this.#throttle();
  }

  #accept(frame: Buffer): void {
    const tag = tagOfFrame(frame);
    // A duplicate tag ends the connection, since no reply could show which of the two requests it answers.
    if (this.#tasks.has(tag)) throw new FsError('EPROTO', `tag ${tag} is already in use`);
    try {
      const request = this.#codec.decodeRequest(frame);
      if (request.kind === 'version') this.#version(tag, request.body);
      else if (!this.#conversation) throw new FsError('EPROTO', 'Tversion must come first');
      else if (request.kind === 'flush') this.#flush(tag, request.body.oldtag);
      else this.#enqueue(this.#conversation, tag, request, frame.length);
    } catch (error) {
      this.#send(this.#codec.encodeError(tag, toFsError(error)));
    }
  }

  #version(tag: number, request: Request<'version'>): void {
    void this.#endConversation();
    if (request.msize < MIN_MSIZE) throw new FsError('EMSGSIZE');
    const dialect = chooseDialect(request.version);
    const msize = Math.min(request.msize, MAX_MSIZE);
    this.#codec = new Codec(dialect ?? '9P2000');
    this.#deframer.setLimit(msize);
    if (dialect) this.#conversation = this.#newConversation(dialect, msize);
    this.#send(this.#codec.encodeReply('version', tag, { msize, version: nameFromText(dialect ?? 'unknown') }));
  }

  #newConversation(dialect: Dialect, msize: number): Conversation {
    const service = this.#service;
    const fids: FidTable = new FidTable({
      service,
      space: this.#parkingSpace,
      // The queues are cleared when a conversation ends, while its last requests still run.
      isBusy: (fid) => this.#queues.has(fid) || this.#conversation?.fids !== fids,
      report: (error) => this.#reportUnclean(error),
    });
    return { dialect, msize, fids, locks: new ConnectionLocks(), service, linkedVersion: randomInt(1, 2 ** 32) };
  }

  #reportUnclean(error: unknown): void {
    this.#log.warn({ err: error }, 'a file did not close cleanly');
  }

  #flush(tag: number, oldtag: number): void {
    const task = this.#tasks.get(oldtag);
    if (!task) {
      this.#send(this.#codec.encodeReply('flush', tag, {}));
      return;
    }
    if (task.flushes.length >= MAX_REQUESTS_IN_FLIGHT) throw new FsError('EAGAIN', 'too many flushes');
    // The Tflush's own tag maps to the same task, so that a Tflush of this Tflush is also answered in order.
    task.flushes.push(tag);
    this.#tasks.set(tag, task);
    task.abort.abort();
    if (!task.started) this.#settle(oldtag, task, undefined);
  }

  #enqueue(conversation: Conversation, tag: number, request: AnyRequest, bytes: number): void {
    if (this.#tasks.size >= MAX_REQUESTS_IN_FLIGHT) throw new FsError('EAGAIN', 'too many requests in flight');
    const task: Task = { abort: new AbortController(), started: false, flushes: [] };
    this.#tasks.set(tag, task);
    this.#backlogBytes += bytes;

    const fids = fidsOf(request.body);
    const earlierRequests = Promise.all(fids.map((fid) => this.#queues.get(fid) ?? Promise.resolve()));
    const done = earlierRequests.then(async () => {
      const reserved = replyBytesFor(conversation, request);
      if (reserved > 0) await this.#readQueue.run(() => this.#reserve(reserved));
      else if (this.#isBackedUp(0)) await this.#reserve(0);
      if (!task.abort.signal.aborted) {
        task.started = true;
        this.#settle(tag, task, await this.#run(conversation, tag, request, task.abort.signal));
      }
      for (const fid of fids) if (this.#queues.get(fid) === done) this.#queues.delete(fid);
      this.#reservedBytes -= reserved;
      this.#backlogBytes -= bytes;
      this.#throttle();
    });
    for (const fid of fids) this.#queues.set(fid, done);
  }

  async #reserve(bytes: number): Promise<void> {
    while (this.#isBackedUp(bytes)) await this.#spaceFreed.next();
    this.#reservedBytes += bytes;
  }

  async #run(
    conversation: Conversation,
    tag: number,
    request: AnyRequest,
    signal: AbortSignal,
  ): Promise<Buffer[] | undefined> {
    const codec = this.#codec;
    try {
      const handler = HANDLERS[request.kind as keyof typeof HANDLERS] as Handler;
      const { service, fids } = conversation;
      const reply = await (service.guard && request.kind !== 'attach'
        ? service.guard(fids.activeNode(fidsOf(request.body)[0] ?? NOFID), () =>
            handler(conversation, request.body, signal),
          )
        : handler(conversation, request.body, signal));
      const { data, rest = [] } = reply as Reply<'read'> & { rest?: Buffer[] };
      const frame =
        request.kind === 'read'
          ? [codec.encodeReadHead(tag, data.length + totalLength(rest)), data, ...rest]
          : [codec.encodeReply(request.kind, tag, reply)];
      if (totalLength(frame) > conversation.msize) throw new FsError('EMSGSIZE');
      return frame;
    } catch (error) {
      this.#service.noteFailure?.(error);
      if (!isExpected(error)) this.#log.error({ err: error, request: request.kind }, 'a request failed');
      const failure = toFsError(error);
      return signal.aborted && failure.code === 'EINTR' ? undefined : [codec.encodeError(tag, failure)];
    }
  }

  #settle(tag: number, task: Task, reply: Buffer[] | undefined): void {
    if (this.#tasks.get(tag) !== task) return;
    this.#tasks.delete(tag);
    for (const part of reply ?? []) this.#send(part);
    for (const flushTag of task.flushes) {
      this.#tasks.delete(flushTag);
      this.#send(this.#codec.encodeReply('flush', flushTag, {}));
    }
  }

  async #endConversation(): Promise<void> {
    const conversation = this.#conversation;
    this.#spaceFreed.notify();
    const running = [...this.#queues.values()];
    for (const task of this.#tasks.values()) task.abort.abort();
    this.#conversation = undefined;
    this.#tasks.clear();
    this.#queues.clear();
    await Promise.all(running);
    if (!conversation) return;
    for (const fid of conversation.locks.lockingFids())
      await conversation.locks.release(fid)?.catch((error: unknown) => this.#reportUnclean(error));
    await conversation.fids.close((fid) => clunkFid(conversation, fid));
  }

  #send(frame: Buffer): void {
    sendFrame(this.#stream, frame);
  }

  #throttle(): void {
    const backlog = Math.max(this.#backlogBytes, this.#stream.writableLength);
    if (backlog > MAX_BACKLOG_BYTES) this.#stream.pause();
    else this.#stream.resume();
    if (!this.#isBackedUp(1)) this.#spaceFreed.notify();
  }

  #isBackedUp(wantedBytes: number): boolean {
    const { writableLength, destroyed } = this.#stream;
    return !destroyed && writableLength + (wantedBytes > 0 ? this.#reservedBytes : 0) > MAX_BACKLOG_BYTES;
  }
}

import type { Duplex } from 'node:stream';
import { KiB, malformed, totalLength } from '../base/bytes.js';
import { FsError, messageOf } from '../base/errors.js';
import { type Name, nameFromText, NO_NAME, showName } from '../base/names.js';
import { Codec, tagOfFrame } from './codec.js';
import { type Dialect, DIALECTS, IOHDRSZ, MAX_MSIZE, MIN_MSIZE, NOFID, NOTAG } from './constants.js';
import { Deframer, sendFrame } from './framing.js';
import type { Kind, Qid, Reply, Request } from './messages.js';
import { connectionFailure } from './transport.js';

const UNCOPIED_BYTES = 32 * KiB;

interface Outstanding {
  kind: Kind;
  settle(outcome: unknown): void;
  /** While a Tflush for the request is in flight, its tag stays reserved even if its reply has arrived. */
  flushing: boolean;
}

/** Allocates tags or fids. Freed numbers are reused first, since some servers refuse high fids. */
class NumberPool {
  readonly #freed: number[] = [];
  readonly #limit: number;
  #next = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  take(): number {
    if (this.#freed.length === 0 && this.#next === this.#limit) throw new FsError('EAGAIN', 'too many 9P requests');
    return this.#freed.pop() ?? this.#next++;
  }

  free(value: number): void {
    this.#freed.push(value);
  }
}

/** A 9P client. Any number of requests may be in flight; they leave in the order of the calls. */
export class StyxClient {
  /** Resolves with the reason once the connection has ended. */
  readonly closed: Promise<FsError>;

  readonly #stream: Duplex;
  readonly #deframer = new Deframer();
  readonly #outstanding = new Map<number, Outstanding>();
  readonly #tags = new NumberPool(NOTAG);
  readonly #fids = new NumberPool(NOFID);
  #codec = new Codec('9P2000.L');
  #bytesReceived = 0;
  #failure: FsError | undefined;
  #resolveClosed: (reason: FsError) => void = () => undefined;

  constructor(stream: Duplex) {
    this.#stream = stream;
    this.closed = new Promise((resolve) => (this.#resolveClosed = resolve));
    stream.on('data', (chunk: Buffer) => this.#receive(chunk));
    stream.on('error', (cause) => this.close(connectionFailure(cause)));
    stream.on('close', () => this.close(new FsError('ENOTCONN', 'the server closed the connection')));
  }

  get dialect(): Dialect {
    return this.#codec.dialect;
  }

  /** The most bytes that one read or write may carry. */
  get ioLimit(): number {
    return this.#deframer.limit - IOHDRSZ;
  }

  get bytesReceived(): number {
    return this.#bytesReceived;
  }

  get isOpen(): boolean {
    return this.#failure === undefined;
  }

  /**
   * Sends Tversion, which must finish before any other request. The server may choose an older dialect or less msize.
   */
  async negotiate(dialect: Dialect = '9P2000.L', msize = MAX_MSIZE): Promise<void> {
    const reply = await this.#send('version', NOTAG, { msize, version: nameFromText(dialect) });
    const agreed = DIALECTS.find((known) => known === reply.version);
    if (!agreed) throw new FsError('EPROTO', `the server speaks "${showName(reply.version)}", not ${dialect}`);
    if (reply.msize > msize || reply.msize < MIN_MSIZE) throw malformed(`an msize of ${reply.msize}`);
    this.#codec = new Codec(agreed);
    this.#deframer.setLimit(reply.msize);
  }

  /** Aborting `signal` sends a Tflush. The request then completes as usual, or fails with EINTR and has no effect. */
  async request<K extends Kind>(kind: K, body: Request<K>, signal?: AbortSignal): Promise<Reply<K>> {
    if (signal?.aborted) throw new FsError('EINTR');
    const tag = this.#tags.take();
    const reply = this.#send(kind, tag, body);
    if (!signal) return reply;
    const outstanding = this.#outstanding.get(tag);
    const flush = (): void => void this.#flush(tag, outstanding);
    signal.addEventListener('abort', flush, { once: true });
    return reply.finally(() => signal.removeEventListener('abort', flush));
  }

  newFid(): number {
    return this.#fids.take();
  }

  /** Frees the number of a fid that the server never had, or no longer has. Nothing is sent. */
  returnFid(fid: number): void {
    this.#fids.free(fid);
  }

  async attach(fid: number, aname: Name, user: { uname?: Name; uid?: number } = {}): Promise<Qid> {
    const body = { fid, afid: NOFID, uname: user.uname ?? NO_NAME, aname, numericUname: user.uid };
    return (await this.request('attach', body)).qid;
  }

  /** Fails unless every name was found. */
  async walk(fid: number, newfid: number, names: Name[]): Promise<Qid[]> {
    const { qids } = await this.request('walk', { fid, newfid, names });
    if (qids.length !== names.length) throw new FsError('ENOENT');
    return qids;
  }

  async read(fid: number, offset: number, count: number, signal?: AbortSignal): Promise<Buffer> {
    const { data } = await this.request('read', { fid, offset: BigInt(offset), count }, signal);
    if (data.length > count) throw malformed('Rread holds more than was asked for');
    return data;
  }

  async write(fid: number, offset: number, data: Buffer): Promise<number> {
    const { count } = await this.request('write', { fid, offset: BigInt(offset), data });
    if (count > data.length) throw malformed('Rwrite counts more than was sent');
    return count;
  }

  /** Clunks a fid without waiting. The reply is ignored, since a Tclunk ends the fid even if it fails. */
  release(fid: number): void {
    const free = (): void => this.#fids.free(fid);
    this.request('clunk', { fid }).then(free, free);
  }

  close(reason = new FsError('ENOTCONN', 'the connection was closed')): void {
    if (this.#failure) return;
    this.#failure = reason;
    this.#stream.destroy();
    this.#resolveClosed(reason);
    for (const outstanding of this.#outstanding.values()) outstanding.settle(reason);
    this.#outstanding.clear();
  }

  #send<K extends Kind>(kind: K, tag: number, body: Request<K>): Promise<Reply<K>> {
    return new Promise((resolve, reject) => {
      try {
        if (this.#failure) throw this.#failure;
        const parts = this.#encode(kind, tag, body);
        if (totalLength(parts) > this.#deframer.limit) throw new FsError('EMSGSIZE');
        for (const part of parts) sendFrame(this.#stream, part);
      } catch (error) {
        this.#freeTag(tag);
        throw error;
      }
      const settle = (outcome: unknown): void => {
        if (outcome instanceof FsError) reject(outcome);
        else resolve(outcome as Reply<K>);
      };
      this.#outstanding.set(tag, { kind, settle, flushing: false });
    });
  }

  /** The data of a large write is not copied. The caller must leave it alone until the request has ended. */
  #encode<K extends Kind>(kind: K, tag: number, body: Request<K>): Buffer[] {
    const write = kind === 'write' ? (body as Request<'write'>) : undefined;
    if (write && write.data.length >= UNCOPIED_BYTES) return [this.#codec.encodeWriteHead(tag, write), write.data];
    return [this.#codec.encodeRequest(kind, tag, body)];
  }

  async #flush(tag: number, outstanding: Outstanding | undefined): Promise<void> {
    if (!outstanding || this.#outstanding.get(tag) !== outstanding) return;
    outstanding.flushing = true;
    try {
      await this.request('flush', { oldtag: tag });
      outstanding.settle(new FsError('EINTR'));
      this.#freeTag(tag);
    } catch (cause) {
      this.close(new FsError('EPROTO', `a flush failed: ${messageOf(cause)}`));
    }
  }

  #freeTag(tag: number): void {
    this.#outstanding.delete(tag);
    if (tag !== NOTAG) this.#tags.free(tag);
  }

  #receive(chunk: Buffer): void {
    this.#bytesReceived += chunk.length;
    this.#deframer.push(chunk);
    try {
      for (let frame = this.#deframer.next(); frame && this.isOpen; frame = this.#deframer.next()) {
        const tag = tagOfFrame(frame);
        const outstanding = this.#outstanding.get(tag);
        if (!outstanding) throw malformed(`nothing was asked with tag ${tag}`);
        outstanding.settle(this.#codec.decodeReply(outstanding.kind, frame));
        if (!outstanding.flushing) this.#freeTag(tag);
      }
    } catch (cause) {
      this.close(new FsError('EPROTO', `the server does not speak 9P: ${messageOf(cause)}`, { cause }));
    }
  }
}

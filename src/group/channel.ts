/** A connection to a group's leader, for one epoch. It ends at a message of another epoch, and after a short silence. */
import type { Duplex } from 'node:stream';
import { malformed, MiB, Reader, Writer } from '../base/bytes.js';
import { type Cancel, type Clock, every } from '../base/clock.js';
import { FsError, toFsError } from '../base/errors.js';
import { blob, type Layout, struct, text, u32, u53, union, type ValueOf } from '../base/layout.js';
import { Signal } from '../base/waiting.js';
import { Deframer, sendFrame } from '../styx/framing.js';
import { connectionFailure } from '../styx/transport.js';
import { type CallName, CALLS, type Handlers, type ReplyOf, type RequestOf } from './messages.js';

/** Opens an authenticated stream to the member at the address. */
export type DialMember = (address: string, secret: string) => Duplex;

const MAX_MESSAGE_BYTES = 16 * MiB;
/** Silence is counted in ticks, so that a stall of this process is not taken for a dead link. */
const TICK_MS = 500;
const SILENT_TICKS = 6;

/** The request or the reply follows. A call with the number 0 gets no reply. */
const headLayout = struct({
  epoch: u53,
  message: union({
    ping: {},
    call: { number: u32, name: text },
    reply: { number: u32 },
    failure: { number: u32, errno: u32, reason: blob },
  }),
});
type Message = ValueOf<typeof headLayout>['message'];

interface Pending {
  reply: Layout<unknown>;
  resolve(reply: unknown): void;
  reject: (error: FsError) => void;
}

export class Channel {
  /** Resolves to the reason. */
  readonly closed: Promise<FsError>;

  readonly #stream: Duplex;
  readonly #deframer = new Deframer();
  readonly #pending = new Map<number, Pending>();
  readonly #drained = new Signal();
  readonly #stopTicking: Cancel;
  #handlers: Handlers = {};
  #lastNumber = 0;
  #silentTicks = 0;
  #reason: FsError | undefined;
  #onClosed: (reason: FsError) => void = () => undefined;

  constructor(
    stream: Duplex,
    clock: Clock,
    readonly epoch: number,
  ) {
    this.#stream = stream;
    this.#deframer.setLimit(MAX_MESSAGE_BYTES);
    this.closed = new Promise((resolve) => (this.#onClosed = resolve));
    stream.on('data', (chunk: Buffer) => this.#receive(chunk));
    stream.on('drain', () => this.#drained.notify());
    stream.on('error', (error) => this.close(connectionFailure(error)));
    for (const event of ['end', 'close']) stream.on(event, () => this.close());
    this.#stopTicking = every(clock, TICK_MS, () => {
      if (++this.#silentTicks >= SILENT_TICKS) this.close(new FsError('ETIMEDOUT', 'the other member is silent'));
      else this.#send({ kind: 'ping' });
    });
  }

  get isOpen(): boolean {
    return this.#reason === undefined;
  }

  /** Handlers are called in the order of the messages. */
  serve(handlers: Handlers): void {
    this.#handlers = { ...this.#handlers, ...handlers };
  }

  call<Name extends CallName>(name: Name, request: RequestOf<Name>): Promise<ReplyOf<Name>> {
    return new Promise<unknown>((resolve, reject) => {
      if (this.#reason) return reject(this.#reason);
      const number = (this.#lastNumber = (this.#lastNumber % 0xffff_ffff) + 1);
      this.#pending.set(number, { reply: CALLS[name].reply, resolve, reject });
      this.#send({ kind: 'call', number, name }, CALLS[name].request, request);
    }) as Promise<ReplyOf<Name>>;
  }

  /** A call without a reply. If it fails, the other side closes the channel. */
  tell<Name extends CallName>(name: Name, request: RequestOf<Name>): void {
    this.#send({ kind: 'call', number: 0, name }, CALLS[name].request, request);
  }

  /** Resolves once there is room to send more, or the channel has closed. */
  drained(): Promise<void> {
    return this.#drained.until(() => !this.#stream.writableNeedDrain || !this.isOpen);
  }

  close(reason = new FsError('ENOTCONN', 'the connection to the other member has ended')): void {
    if (this.#reason) return;
    this.#reason = reason;
    this.#stopTicking();
    this.#stream.destroy();
    for (const { reject } of this.#pending.values()) reject(reason);
    this.#pending.clear();
    this.#drained.notify();
    this.#onClosed(reason);
  }

  #send(message: Message, layout?: Layout<unknown>, body?: unknown): void {
    if (!this.isOpen) return;
    const writer = new Writer().u32(0);
    headLayout.write(writer, { epoch: this.epoch, message });
    layout?.write(writer, body);
    const frame = writer.finish();
    frame.writeUInt32LE(frame.length);
    sendFrame(this.#stream, frame);
  }

  #receive(chunk: Buffer): void {
    this.#silentTicks = 0;
    this.#deframer.push(chunk);
    try {
      for (let frame; this.isOpen && (frame = this.#deframer.next());) this.#take(new Reader(frame, 4));
    } catch (error) {
      this.close(toFsError(error));
    }
  }

  #take(reader: Reader): void {
    const { epoch, message } = headLayout.read(reader);
    if (epoch !== this.epoch) throw new FsError('ESTALE', `a message has the epoch ${epoch}, and not ${this.epoch}`);
    if (message.kind === 'ping') return;
    if (message.kind === 'call') return this.#answer(message.number, message.name as CallName, reader);
    const pending = this.#pending.get(message.number);
    if (!pending) throw malformed('a reply answers no call');
    if (message.kind === 'reply') pending.resolve(pending.reply.read(reader));
    else pending.reject(FsError.fromErrno(message.errno, message.reason.toString()));
    this.#pending.delete(message.number);
  }

  #answer(number: number, name: CallName, reader: Reader): void {
    const handler = Object.hasOwn(this.#handlers, name) && (this.#handlers[name] as (request: unknown) => unknown);
    if (!handler) throw malformed(`the call ${name} is out of place`);
    const { request, reply } = CALLS[name] as Record<'request' | 'reply', Layout<unknown>>;
    const body = request.read(reader);
    if (number === 0) return void handler(body);
    new Promise((resolve) => resolve(handler(body))).then(
      (result) => this.#send({ kind: 'reply', number }, reply, result),
      (error: unknown) => {
        const { errno, message } = toFsError(error);
        this.#send({ kind: 'failure', number, errno, reason: Buffer.from(message) });
      },
    );
  }
}

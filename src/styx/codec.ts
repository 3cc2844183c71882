import { malformed, NO_BYTES, Reader, Writer } from '../base/bytes.js';
import { errorText, FsError } from '../base/errors.js';
import type { Layout } from '../base/layout.js';
import { nameFromText, showName } from '../base/names.js';
import { type Dialect, HEADER_BYTES } from './constants.js';
import { codeOfErrorString } from './error-strings.js';
import {
  type AnyRequest,
  classicExchanges,
  type Kind,
  linuxExchanges,
  type Reply,
  type Request,
  RERROR,
  rerrorLayout,
  RLERROR,
  sharedExchanges,
} from './messages.js';

interface Exchange {
  kind: Kind;
  type: number;
  request: Layout<unknown>;
  reply: Layout<unknown>;
}

const typeOfFrame = (frame: Buffer): number => frame.readUInt8(4);
export const tagOfFrame = (frame: Buffer): number => frame.readUInt16LE(5);

function buildFrame(type: number, tag: number, fill: (writer: Writer) => unknown): Buffer {
  const writer = new Writer().u32(0).u8(type).u16(tag);
  fill(writer);
  const frame = writer.finish();
  frame.writeUInt32LE(frame.length);
  return frame;
}

const exchangesByDialect = new Map<Dialect, Exchange[]>();

/** Each layout is compiled as it is made, so connections share them. */
function exchangesOf(dialect: Dialect): Exchange[] {
  let exchanges = exchangesByDialect.get(dialect);
  if (!exchanges) {
    const own = dialect === '9P2000.L' ? linuxExchanges : classicExchanges(dialect);
    exchanges = Object.entries({ ...sharedExchanges(dialect), ...own }).map(([kind, layouts]) => ({
      kind: kind as Kind,
      ...layouts,
    }));
    exchangesByDialect.set(dialect, exchanges);
  }
  return exchanges;
}

/** Turns whole frames into messages and back, in one dialect. */
export class Codec {
  readonly dialect: Dialect;
  readonly #byKind = new Map<Kind, Exchange>();
  readonly #byType = new Map<number, Exchange>();

  constructor(dialect: Dialect) {
    this.dialect = dialect;
    for (const exchange of exchangesOf(dialect)) {
      this.#byKind.set(exchange.kind, exchange);
      this.#byType.set(exchange.type, exchange);
    }
  }

  encodeRequest<K extends Kind>(kind: K, tag: number, body: Request<K>): Buffer {
    const { type, request } = this.#exchange(kind);
    return buildFrame(type, tag, (writer) => request.write(writer, body));
  }

  /** Encodes a Twrite up to its data, so that the data can be sent after it without a copy. */
  encodeWriteHead(tag: number, body: Request<'write'>): Buffer {
    const head = this.encodeRequest('write', tag, { ...body, data: NO_BYTES });
    head.writeUInt32LE(head.length + body.data.length, 0);
    head.writeUInt32LE(body.data.length, head.length - 4);
    return head;
  }

  decodeRequest(frame: Buffer): AnyRequest {
    const exchange = this.#byType.get(typeOfFrame(frame));
    if (!exchange) throw new FsError('EOPNOTSUPP', `${this.dialect} has no request of type ${typeOfFrame(frame)}`);
    const reader = new Reader(frame, HEADER_BYTES);
    const body = exchange.request.read(reader);
    if (reader.left > 0) throw malformed(`T${exchange.kind} has bytes left over`);
    return { kind: exchange.kind, body } as AnyRequest;
  }

  encodeReply<K extends Kind>(kind: K, tag: number, body: Reply<K>): Buffer {
    const { type, reply } = this.#exchange(kind);
    return buildFrame(type + 1, tag, (writer) => reply.write(writer, body));
  }

  /** Encodes an Rread up to its data, so that the data can be sent after it without a copy. */
  encodeReadHead(tag: number, count: number): Buffer {
    const head = this.encodeReply('read', tag, { data: NO_BYTES });
    head.writeUInt32LE(head.length + count, 0);
    head.writeUInt32LE(count, HEADER_BYTES);
    return head;
  }

  encodeError(tag: number, error: FsError): Buffer {
    if (this.dialect === '9P2000.L') return buildFrame(RLERROR, tag, (writer) => writer.u32(error.errno));
    const body = { message: nameFromText(errorText(error.code)), errno: error.errno };
    return buildFrame(RERROR, tag, (writer) => rerrorLayout(this.dialect).write(writer, body));
  }

  /** Returns an Rerror or Rlerror as an `FsError`. Throws if the frame is not a reply to a request of this kind. */
  decodeReply<K extends Kind>(kind: K, frame: Buffer): Reply<K> | FsError {
    const reader = new Reader(frame, HEADER_BYTES);
    const type = typeOfFrame(frame);
    // Both kinds of error are always accepted, since either can answer Tversion, before a dialect is agreed.
    if (type === RLERROR) return FsError.fromErrno(reader.u32());
    if (type === RERROR) {
      const { message, errno } = rerrorLayout(kind === 'version' ? '9P2000' : this.dialect).read(reader);
      const text = showName(message);
      return errno ? FsError.fromErrno(errno, text) : new FsError(codeOfErrorString(text), text);
    }
    const exchange = this.#exchange(kind);
    if (type !== exchange.type + 1) throw malformed(`type ${type} does not answer T${kind}`);
    return exchange.reply.read(reader) as Reply<K>;
  }

  #exchange(kind: Kind): Exchange {
    const exchange = this.#byKind.get(kind);
    if (!exchange) throw new FsError('EOPNOTSUPP', `${this.dialect} has no T${kind}`);
    return exchange;
  }
}

/**
 * Fuzzes every decoder of bytes from a peer. A decoder may reject its input, but only with an errno. So that rejecting
 * everything does not pass, valid messages must decode to what was encoded, and so must a share of the damaged ones.
 */
import { deepStrictEqual } from 'node:assert';
import fc from 'fast-check';
import t from 'tap';
import { Reader, Writer } from '../../dist/base/bytes.js';
import { FsError } from '../../dist/base/errors.js';
import { decode, encode } from '../../dist/base/layout.js';
import { handlersFor } from '../../dist/fuse/direct/open-handlers.js';
import { PageGuard } from '../../dist/fuse/direct/page-guard.js';
import { KernelRequest, Opcode } from '../../dist/fuse/direct/protocol.js';
import { batchLayout } from '../../dist/journal/operations.js';
import { pack, unpack } from '../../dist/journal/packing.js';
import { Codec } from '../../dist/styx/codec.js';
import { DIALECTS, HEADER_BYTES } from '../../dist/styx/constants.js';
import { linuxExchanges } from '../../dist/styx/messages.js';
import { World } from '../simulation/world.js';
import { EXCHANGES } from '../styx/exchanges.js';
import { BATCHES, SAMPLES } from './samples.js';

const SETTINGS = { seed: 1, numRuns: 3000 };
/** Damage to a number, a name or data leaves a valid message, and those make up most of the bytes. */
const FAIR_SHARE = 0.2;

/** Mostly zeros and small numbers, which get past the first lengths and counts. */
const noise = (minLength = 0) =>
  fc
    .array(fc.oneof({ weight: 4, arbitrary: fc.constant(0) }, fc.nat(9), fc.nat(255)), {
      minLength,
      maxLength: 200,
      size: 'max',
    })
    .map(Buffer.from);

/** Copies of the bytes in which one to three, at `start` or later, are changed. */
function damaged(bytes, start = 0) {
  const edit = fc.tuple(fc.integer({ min: start, max: bytes.length - 1 }), fc.integer({ min: 1, max: 255 }));
  return fc
    .uniqueArray(edit, { minLength: 1, maxLength: 3, selector: ([at]) => at })
    .map((edits) => edits.reduce((copy, [at, mask]) => copy.fill(bytes[at] ^ mask, at, at + 1), Buffer.from(bytes)));
}

/** Leaves out absent optional fields, and `unknownField`, which a decoder sets for any field that it does not know. */
function comparable(value) {
  if (Array.isArray(value)) return value.map(comparable);
  if (typeof value !== 'object' || Buffer.isBuffer(value)) return value;
  const fields = Object.entries(value).filter(([name, field]) => field !== undefined && name !== 'unknownField');
  return Object.fromEntries(fields.map(([name, field]) => [name, comparable(field)]));
}

/** Resolves to the inputs that `run` accepted, each with its result. It may reject the others only with an errno. */
async function fuzz(t, name, inputs, run) {
  const accepted = [];
  const holds = async (input) => {
    try {
      accepted.push([input, await run(input)]);
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
    }
  };
  await t.resolves(fc.assert(fc.asyncProperty(inputs, holds), SETTINGS), `${name}: only errnos are thrown`);
  return accepted;
}

/**
 * Each sample is { value, encode, decode }. An encoding need not be unique (any byte but 0 is a true flag), so all that
 * is accepted must come back as the same value, and a fair share as the same bytes.
 */
async function roundTrips(t, name, samples, { headerBytes = 0, share = FAIR_SHARE } = {}) {
  t.strictSame(
    samples.map(({ value, encode, decode }) => comparable(decode(encode(value)))),
    samples.map(({ value }) => value),
    `${name}: valid messages decode to what was encoded`,
  );
  const withBody = samples.filter(({ value, encode }) => encode(value).length > headerBytes);
  for (const { value, encode, decode } of withBody)
    t.throws(() => decode(encode(value).subarray(0, -1)), { code: 'EPROTO' }, `${name}: a short message is rejected`);
  const inputs = withBody.map((sample) =>
    fc.tuple(fc.constant(sample), damaged(sample.encode(sample.value), headerBytes)),
  );
  const accepted = await fuzz(t, `${name}, damaged`, fc.oneof(...inputs), ([{ decode }, bytes]) => decode(bytes));
  let exact = 0;
  for (const [[{ encode, decode }, bytes], value] of accepted) {
    deepStrictEqual(comparable(decode(encode(value))), comparable(value));
    if (encode(value).equals(bytes)) exact++;
  }
  t.ok(exact >= share * SETTINGS.numRuns, `${name}: ${exact} damaged messages were accepted, and encode the same`);
}

t.test('9P', async (t) => {
  const types = fc.constantFrom(
    7,
    107,
    ...Object.values(linuxExchanges).map(({ type }) => type),
    ...Array.from({ length: 14 }, (_, index) => 100 + 2 * index),
  );
  const kinds = fc.constantFrom('version', 'walk', 'read', 'stat', 'open', ...Object.keys(linuxExchanges));
  const typeOf = (kind) =>
    (linuxExchanges[kind]?.type ?? { version: 100, walk: 110, read: 116, stat: 124, open: 112 }[kind]) + 1;
  for (const dialect of DIALECTS) {
    const codec = new Codec(dialect);
    await fuzz(t, `${dialect} requests, noise`, fc.tuple(noise(HEADER_BYTES), types), ([frame, type]) =>
      codec.decodeRequest(frame.fill(type, 4, 5)),
    );
    await fuzz(t, `${dialect} replies, noise`, fc.tuple(noise(HEADER_BYTES), kinds), ([frame, kind]) =>
      codec.decodeReply(kind, frame.fill(typeOf(kind), 4, 5)),
    );
    const requests = EXCHANGES[dialect].map(([kind, , value]) => ({
      value,
      encode: (body) => codec.encodeRequest(kind, 1, body),
      decode: (frame) => codec.decodeRequest(frame).body,
    }));
    const replies = EXCHANGES[dialect].map(([kind, , , , value]) => ({
      value,
      encode: (body) => codec.encodeReply(kind, 1, body),
      decode: (frame) => codec.decodeReply(kind, frame),
    }));
    await roundTrips(t, `${dialect} requests`, requests, { headerBytes: HEADER_BYTES });
    await roundTrips(t, `${dialect} replies`, replies, { headerBytes: HEADER_BYTES });
  }
});

t.test('the journal protocol', async (t) => {
  for (const [name, [layout, values]] of Object.entries(SAMPLES)) {
    const codec = { encode: (value) => encode(layout, value), decode: (bytes) => decode(layout, bytes) };
    await fuzz(t, `${name}, noise`, noise(), codec.decode);
    await roundTrips(
      t,
      name,
      values.map((value) => ({ value, ...codec })),
    );
  }
});

t.test('packing', async (t) => {
  const DEFLATED = 1;
  const value = { acknowledged: 1, shipments: BATCHES.flatMap(({ shipments }) => shipments) };
  const codec = (mayDeflate) => ({
    encode: (batch) => pack(batchLayout, batch, 0, mayDeflate),
    decode: (bytes) => unpack(batchLayout, bytes)[0],
  });
  await fuzz(t, 'noise', noise(), (bytes) => unpack(batchLayout, Buffer.concat([Buffer.of(DEFLATED), bytes])));
  await roundTrips(t, 'plain', [{ value, ...codec(false) }]);
  t.equal(codec(true).encode(value)[0], DEFLATED);
  // A damaged deflate stream hardly ever inflates to a valid batch.
  await roundTrips(t, 'deflated', [{ value, ...codec(true) }], { share: 0 });
});

t.test('FUSE requests, against a real cache', (t) =>
  World.run({ files: { f: 'data', 'd/': '' } }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    const pages = new PageGuard(cache.vfs, { entry: async () => true, node: async () => true }, world.time.clock());
    const handlers = handlersFor(cache.vfs, undefined, pages);
    const send = async (opcode, ino, body) => {
      const header = new Writer().u32(0).u32(opcode).u53(1).u53(ino).zeros(16).finish();
      return handlers[opcode](cache.vfs, new KernelRequest(new Reader(Buffer.concat([header, body]))), pages);
    };

    const [file, folder] = [await cache.ino('f'), await cache.ino('d')];
    const range = (offset, size) => new Writer().u53(0).u53(offset).u32(size).zeros(20);
    t.equal(new Reader(await send(Opcode.LOOKUP, 1, Buffer.from('f\0'))).u53(), file, 'a valid LOOKUP');
    t.equal(new Reader(await send(Opcode.WRITE, file, range(4, 1).name('!').finish())).u32(), 1, 'a valid WRITE');
    t.equal(String(await send(Opcode.READ, file, range(1, 9).finish())), 'ata!', 'a valid READ');

    const opcodes = fc.constantFrom(...Object.keys(handlers).map(Number));
    const requests = fc.tuple(opcodes, fc.constantFrom(1, file, folder, 999), noise());
    const answered = await fuzz(t, 'any body', requests, (request) => send(...request));
    t.ok(answered.length >= FAIR_SHARE * SETTINGS.numRuns, `${answered.length} requests were answered`);
    t.ok(
      answered.every(([, reply]) => Buffer.isBuffer(reply)),
      'each with bytes',
    );
    t.strictSame(cache.vfs.check(), { faults: [], damagedFiles: [] });
  }),
);

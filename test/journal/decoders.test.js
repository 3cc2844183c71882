import fc from 'fast-check';
import t from 'tap';
import { Reader } from '../../dist/base/bytes.js';
import { FsError } from '../../dist/base/errors.js';
import { decode, encode } from '../../dist/base/layout.js';
import { handlersFor } from '../../dist/fuse/direct/open-handlers.js';
import { KernelRequest } from '../../dist/fuse/direct/protocol.js';
import { leaseRequestLayout } from '../../dist/journal/leases.js';
import { batchLayout } from '../../dist/journal/operations.js';
import { unpack } from '../../dist/journal/packing.js';
import { answerLayout, queryLayout } from '../../dist/journal/queries.js';
import { helloLayout, journalMessageLayout } from '../../dist/journal/messages.js';
import { changesLayout, watchRequestLayout } from '../../dist/journal/watch.js';
import { Codec } from '../../dist/styx/codec.js';
import { DIALECTS } from '../../dist/styx/constants.js';
import { linuxExchanges } from '../../dist/styx/messages.js';
import { World } from '../simulation/world.js';

const SETTINGS = { seed: 1, numRuns: 3000 };

/** Mostly zeros and small numbers, which get past the first lengths and counts. */
const noise = (minLength = 0) =>
  fc
    .array(fc.oneof({ weight: 4, arbitrary: fc.constant(0) }, fc.nat(9), fc.nat(255)), {
      minLength,
      maxLength: 200,
      size: 'max',
    })
    .map(Buffer.from);
const mutations = (bytes) =>
  fc
    .array(fc.tuple(fc.nat(bytes.length - 1), fc.nat(255)), { maxLength: 3 })
    .map((edits) => edits.reduce((copy, [at, value]) => copy.fill(value, at, at + 1), Buffer.from(bytes)));

/** Decoding may fail, but only with an errno. */
function survives(t, name, input, run) {
  const holds = async (value) => {
    try {
      await run(value);
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
    }
  };
  return t.resolves(fc.assert(fc.asyncProperty(input, holds), SETTINGS), name);
}

t.test('9P', async (t) => {
  const types = fc.constantFrom(
    7,
    107,
    ...Object.values(linuxExchanges).map(({ type }) => type),
    ...Array.from({ length: 14 }, (_, index) => 100 + 2 * index),
  );
  const kinds = fc.constantFrom('version', 'walk', 'read', 'stat', 'open', ...Object.keys(linuxExchanges));
  for (const codec of DIALECTS.map((dialect) => new Codec(dialect))) {
    await survives(t, `${codec.dialect} requests`, fc.tuple(noise(7), types), ([frame, type]) =>
      codec.decodeRequest(frame.fill(type, 4, 5)),
    );
    const typeOf = (kind) =>
      (linuxExchanges[kind]?.type ?? { version: 100, walk: 110, read: 116, stat: 124, open: 112 }[kind]) + 1;
    await survives(t, `${codec.dialect} replies`, fc.tuple(noise(7), kinds), ([frame, kind]) =>
      codec.decodeReply(kind, frame.fill(typeOf(kind), 4, 5)),
    );
  }
});

t.test('the journal and operations', async (t) => {
  const layouts = {
    helloLayout,
    journalMessageLayout,
    batchLayout,
    queryLayout,
    answerLayout,
    leaseRequestLayout,
    watchRequestLayout,
    changesLayout,
  };
  for (const [name, layout] of Object.entries(layouts))
    await survives(t, name, noise(), (bytes) => decode(layout, bytes));
  await survives(t, 'packing', noise(), (bytes) => unpack(batchLayout, Buffer.concat([Buffer.of(1), bytes])));

  const attributes = {
    mode: 0o100644,
    nlink: 1,
    uid: 0,
    gid: 0,
    rdev: 0,
    size: 1,
    blocks: 1,
    atime: 1n,
    mtime: 1n,
    ctime: 1n,
  };
  const state = {
    attributes,
    volume: 0,
    xattrs: [{ name: 'user.a', value: Buffer.of(1) }],
    version: 1,
    foreignVersion: 1,
    dataVersion: 1,
    backingId: 'k',
  };
  const object = {
    qid: { type: 0, version: 1, path: 2n },
    state,
    history: { since: 1, ranges: [{ version: 1, start: 0, end: 1 }] },
  };
  const page = {
    kind: 'page',
    offset: 1,
    head: 1,
    applied: 0,
    more: false,
    outcomes: [],
    records: [{ ...object, entries: [{ name: 'a', object }] }],
  };
  await survives(t, 'a damaged page', mutations(encode(journalMessageLayout, page)), (bytes) =>
    decode(journalMessageLayout, bytes),
  );
  const operation = { kind: 'rename', node: 3, folder: 1, name: 'a', toFolder: 1, toName: 'b', replaced: 5 };
  const shipment = {
    sequence: 1,
    operation,
    bindings: [{ node: 1, id: 1, dataVersion: 0, inUse: false, isSuperseded: false, isUnlinked: false }],
    data: Buffer.of(1),
  };
  await survives(
    t,
    'a damaged batch',
    mutations(encode(batchLayout, { acknowledged: 0, shipments: [shipment] })),
    (bytes) => decode(batchLayout, bytes),
  );
});

t.test('FUSE requests, against a real cache', (t) =>
  World.run({ files: { f: 'data', 'd/': '' } }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    const handlers = handlersFor(cache.vfs);
    const inos = fc.constantFrom(1, await cache.ino('f'), await cache.ino('d'), 999);
    await survives(
      t,
      'any body',
      fc.tuple(fc.constantFrom(...Object.keys(handlers)), inos, noise()),
      ([opcode, ino, body]) => {
        const header = Buffer.alloc(40);
        header.writeUInt32LE(ino, 16);
        return handlers[opcode](cache.vfs, new KernelRequest(new Reader(Buffer.concat([header, body]))));
      },
    );
    t.same(cache.vfs.check().faults, []);
  }),
);

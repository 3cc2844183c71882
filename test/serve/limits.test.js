import { connect } from 'node:net';
import { deflateRawSync } from 'node:zlib';
import t from 'tap';
import { v4 as randomUuid } from 'uuid';
import { systemClock } from '../../dist/base/clock.js';
import { MAX_CONNECTIONS } from '../../dist/controller/controller.js';
import { batchLayout } from '../../dist/journal/operations.js';
import { MAX_UNPACKED_BYTES, unpack } from '../../dist/journal/packing.js';
import { Session } from '../../dist/remote/session.js';
import { TrafficMeter } from '../../dist/remote/traffic.js';
import { silentLog } from '../../dist/base/log.js';
import { SyntheticNode } from '../../dist/controller/9p/synthetic-node.js';
import { StyxClient } from '../../dist/styx/client.js';
import { listen, streamPair } from '../../dist/styx/transport.js';
import { MAX_REQUESTS_IN_FLIGHT, ServerConnection } from '../../dist/styx/server/connection.js';
import { MAX_FIDS } from '../../dist/styx/server/fid-table.js';
import { World } from '../simulation/world.js';
import { Rig } from '../support/rig.js';
import { attach, freePort, openFile, readFile, ROOT_FID, startController } from '../support/styx.js';

const HELLO = { journal: '', offset: 0, maxSeenHead: 0, acknowledged: 0, lastSent: 0, token: '', durable: 0 };

t.test('past the limit on fids, a walk is refused', async (t) => {
  const folder = { qid: { type: 0x80, version: 1, path: 1n }, bookmark: () => folder, resume: () => folder };
  const space = { free: 1000 };
  const [ours, theirs] = streamPair();
  const connection = new ServerConnection(theirs, { attach: async () => folder }, silentLog, space);
  const client = new StyxClient(ours);
  await client.negotiate();
  await client.attach(client.newFid(), '');
  const limit = MAX_FIDS + space.free;
  for (let first = 1; first < limit; first += 1000) {
    await Promise.all(
      Array.from({ length: Math.min(1000, limit - first) }, () => client.walk(ROOT_FID, client.newFid(), [])),
    );
  }
  await t.rejects(client.walk(ROOT_FID, client.newFid(), []), { code: 'EMFILE' });
  await t.resolves(client.request('lopen', { fid: 1, flags: 0 }), 'a parked fid can still be used');
  client.close();
  await connection.finished;
  t.equal(space.free, 1000, 'the parking space is given back');
});

t.test('past the limit on requests in flight, a request is refused', async (t) => {
  const session = new Session(
    connect((await startController(t)).port, '127.0.0.1'),
    randomUuid(),
    systemClock,
    new TrafficMeter(),
  );
  t.teardown(() => session.close());
  await session.handshake('', HELLO);
  const waiting = Array.from({ length: MAX_REQUESTS_IN_FLIGHT + 100 }, () => session.nextMessage(0));
  await t.rejects(Promise.all(waiting), { code: 'EAGAIN' });
});

t.test('past the limit on connections, a connection is closed at once', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'served' }, mounts: 0 });
  const first = await attach(t, rig.port);
  for (let count = 1; count < MAX_CONNECTIONS; count++) await attach(t, rig.port);
  await t.rejects(attach(t, rig.port), { code: 'ENOTCONN' });
  t.equal(await readFile(first, 'f'), 'served');
});

t.test('a batch that inflates past the limit is refused', async (t) => {
  const bomb = Buffer.concat([Buffer.of(1), deflateRawSync(Buffer.alloc(MAX_UNPACKED_BYTES + 1))]);
  t.throws(() => unpack(batchLayout, bomb), { code: 'EPROTO', message: /inflate/ });
});

t.test('for a client that stops reading, only so much is read, and nobody else is slowed', async (t) => {
  let reads = 0;
  const file = { mode: 0o444, open: () => ({ read: async (_, count) => Buffer.alloc(count, reads++) }) };
  const root = new SyntheticNode({ children: { file } });
  const accept = (stream) => new ServerConnection(stream, { attach: async () => root }, silentLog);
  const listener = await listen({ transport: 'tcp', host: '127.0.0.1', port: 0, aname: '' }, accept);
  const socket = connect(listener.address.port, '127.0.0.1');
  const greedy = new StyxClient(socket);
  t.teardown(() => [greedy, listener].forEach((open) => open.close()));
  await greedy.negotiate();
  await greedy.attach(greedy.newFid(), '');
  const fids = await Promise.all(Array.from({ length: 300 }, () => openFile(greedy, 'file')));
  socket.pause();
  const asked = fids.map((fid) => greedy.read(fid, 0, 1 << 20).then(({ length }) => length));
  const bystander = await attach(t, listener.address.port);
  for (let count = 0; count < 20; count++) await readFile(bystander, 'file');
  t.ok(reads - 20 > 0 && reads - 20 < 60, `${reads - 20} MiB of 300`);
  socket.resume();
  t.strictSame(new Set(await Promise.all(asked)), new Set([1 << 20]));
});

t.test('a mount rejects invalid records from its controller', async (t) => {
  const lies = {
    'a name with a slash': [
      'EINVAL',
      (bytes) => bytes.includes('victim') && bytes.write('../../', bytes.indexOf('victim')),
    ],
    'a size beyond 2^53': [
      'EFBIG',
      (bytes) => {
        const at = bytes.indexOf(Buffer.from('3930000000000000', 'hex'));
        if (at > 0) bytes.fill(0xff, at, at + 8);
      },
    ],
  };
  for (const [name, [code, lie]] of Object.entries(lies)) {
    await World.run({ files: { 'd/victim': Buffer.alloc(12_345) } }, async (world, cache) => {
      await cache.list('');
      cache.wire.tamper = lie;
      await t.rejects(cache.list('d'), { code }, name);
      cache.wire.tamper = () => {};
      t.strictSame(await cache.snapshot(), world.snapshot());
    });
  }
});

t.test('both ends serve metrics, with their labels escaped', async (t) => {
  const [serverPort, mountPort] = [await freePort(), await freePort()];
  const rig = await Rig.start(t, { serve: ['--metrics', String(serverPort)], mounts: 0 });
  await rig.addClient();
  await rig.sh(`mkdir $'m"\\n\\e'; jcfs mount $A $'m"\\n\\e' --metrics ${mountPort}`);
  const scrape = async (port) => (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
  t.match(await scrape(serverPort), /^jcfs_connected_caches\{export=".*"\} 1$/m);
  t.match(await scrape(mountPort), /^jcfs_online\{mountpoint=".*m\\"\\\\x0a\\\\x1b"\} 1$/m);
});

import { appendFileSync, chmodSync, mkdirSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { coherenceMode } from '../../../dist/mount/coherence.js';
import { Store } from '../../../dist/store/store.js';
import { MetadataCache } from '../../../dist/vfs/through/metadata-cache.js';
import { acceptance, casesWithout } from '../../mount/acceptance.js';
import { Wire } from '../../simulation/wire.js';
import { World } from '../../simulation/world.js';
import { between } from '../../support/assertions.js';
import { Rig } from '../../support/rig.js';
import { manyFiles } from '../../support/scratch.js';
import { USER, VfsClient } from '../../support/vfs-client.js';

const ROUND_TRIP_MS = 20;
const OPEN = { read: true, write: false, truncate: false, exclusive: false };

t.test('close-to-open on a controller, across a link on which a stat goes with each write', async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  for (const roundTripMs of [6, 0]) {
    const client = await rig.addClient(['--coherence', 'close-to-open']);
    client.link.roundTripMs = roundTripMs;
    await client.mount();
    client.link.roundTripMs = 0;
  }
  await acceptance(t, rig, casesWithout('controller', 'caching'));
});

/** Time is simulated, so `roundTrips` counts the waits for the link and nothing else. */
function acrossLink(name, files, body) {
  t.test(name, (t) =>
    World.run({ files, caches: 0 }, async (world) => {
      const life = { isOver: false };
      const [clock, wire] = [world.time.clock(life), new Wire(world.time, (stream) => world.accept(stream))];
      wire.delayMs = () => ROUND_TRIP_MS / 2;
      const store = new Store(`${world.root}/through.db`, clock);
      const options = { store, clock, log: world.logFor('through', life), limit: { bytes: 1 << 30 }, user: USER };
      const { vfs, start } = await coherenceMode('close-to-open').create(options, {
        aname: '',
        dial: () => wire.dial(),
      });
      await start();
      const roundTrips = async (work) => {
        const startMs = world.time.now;
        await work();
        return (world.time.now - startMs) / ROUND_TRIP_MS;
      };
      const client = new VfsClient(vfs);
      client.read = async (path) => {
        const ino = await client.ino(path);
        const { handle } = await vfs.handles.open(ino, OPEN, USER);
        return String(await vfs.read(ino, 0, 1 << 16, { ...USER, handle }).finally(() => vfs.handles.release(handle)));
      };
      await body(t, client, roundTrips, world, wire).finally(() => vfs.close());
    }),
  );
}

acrossLink(
  'a listing, an open with its read, a creation, a write and a removal take one round trip each',
  { f: 'small' },
  async (t, client, roundTrips) => {
    const { vfs } = client;
    let created;
    const steps = [
      () => client.list(''),
      async () => t.equal(await client.read('f'), 'small'),
      async () => (created = await vfs.handles.create({ folder: 1, name: 'g' }, 0o644, { ...OPEN, write: true }, USER)),
      () =>
        vfs
          .write(created.ino, 0, Buffer.from('new'), {}, { ...USER, handle: created.handle })
          .then(() => vfs.refresh(created.ino)),
      () => vfs.change(created.ino, { mode: 0o600 }, USER),
      () => client.remove('f').then(() => vfs.refresh(1)),
    ];
    const counts = [];
    for (const step of steps) counts.push(await roundTrips(step));
    t.strictSame(counts, [1, 1, 1, 1, 1, 1]);
    t.hasStrict(await client.stat('g'), { size: 3, mode: 0o100600 });
  },
);

acrossLink(
  'many names of one folder are checked together, and each open still shows the latest bytes',
  manyFiles(50),
  async (t, client, roundTrips, world) => {
    const statAll = async () => {
      for (let index = 0; index < 50; index++) await client.stat(`d0/f${index}`);
    };
    between(t, await roundTrips(statAll), 1, 4, 'round trips');
    t.equal(await client.read('d0/f1'), 'file 1\n');
    world.outside((at) => {
      appendFileSync(at('d0/f1'), 'more');
      writeFileSync(at('d0/f2'), 'other');
      rmSync(at('d0/f3'));
      mkdirSync(at('d0/new'));
    });
    t.strictSame([await client.read('d0/f1'), await client.read('d0/f2')], ['file 1\nmore', 'other']);
    t.ok(await client.find('d0/new'));
    await world.pause(1100);
    t.equal(await client.find('d0/f3'), 0);
  },
);

acrossLink(
  'a listing in flight does not undo a change through the mount',
  { 'd/old': '' },
  async (t, client, _, world) => {
    const folder = await client.ino('d');
    await client.ino('d/old');
    for (const headStartMs of [0, 5, 15, 25, 35]) {
      const name = `new${headStartMs}`;
      const creating = client.vfs.handles.create({ folder, name }, 0o644, { ...OPEN, write: true }, USER);
      await Promise.all([creating, world.pause(headStartMs).then(() => client.list('d'))]);
      t.equal(await client.ino(`d/${name}`), (await creating).ino);
    }
  },
);

acrossLink(
  'a folder that has been replaced does not list what its successor holds',
  { 'd/old': '' },
  async (t, client, _, world) => {
    const folder = await client.ino('d');
    world.outside((at) => {
      renameSync(at('d'), at('moved'));
      mkdirSync(at('d/new'), { recursive: true });
    });
    const names = [];
    await client.vfs.list(folder, 0, ({ name }) => names.push(name));
    t.notOk(names.includes('new'));
    t.strictSame(await client.list('d'), ['new']);
  },
);

acrossLink('a new folder takes one round trip', {}, async (t, client, roundTrips) => {
  t.equal(await roundTrips(() => client.mkdir('d')), 1);
  t.hasStrict(await client.stat('d'), { mode: 0o40755 });
});

acrossLink('a check is one flight, which also releases the fid before it', {}, async (t, client, _, world, wire) => {
  const [TWALK, TCLUNK] = [110, 120];
  await client.find('missing');
  await client.mkdir('d');
  const flights = [];
  wire.tamper = (bytes) => {
    const types = [];
    for (let at = 0; at < bytes.length; at += bytes.readUInt32LE(at)) types.push(bytes[at + 4]);
    // Replies have odd types.
    if (types[0] % 2 === 0) flights.push(types);
  };
  for (let count = 0; count < 3; count++) await client.list('d').then(() => world.pause(30));
  t.strictSame(
    flights.map((types) => [types[0], types.includes(TCLUNK)]),
    Array(3).fill([TWALK, true]),
  );
});

/** Asks as the kernel does: for each folder's attributes, to check its mode, and then for the next name. */
async function resolve({ vfs }, path) {
  let ino = 1;
  for (const name of path.split('/')) ino = await vfs.refresh(ino).then(() => vfs.lookup({ folder: ino, name }));
  return ino;
}

acrossLink(
  'a folder that has timed out is confirmed together with its names',
  { 'd/a': '', 'd/b': '' },
  async (t, client, roundTrips, world) => {
    await resolve(client, 'd/a');
    await world.pause(1100);
    t.equal(await roundTrips(() => resolve(client, 'd/a').then(() => resolve(client, 'd/b'))), 2);
  },
);

const DEEP = { 'a/b/c/d/f': '' };
const MISSES = 200;

async function missRepeatedly(client) {
  for (let count = 0; count < MISSES; count++) await resolve(client, 'a/b/c/d/missing');
}

acrossLink(
  'the folders that a busy program uses cost it no round trips, and an idle mount asks nothing',
  DEEP,
  async (t, client, roundTrips, world) => {
    await resolve(client, 'a/b/c/d/f');
    const before = client.vfs.status().requests;
    t.equal(await roundTrips(() => missRepeatedly(client)), MISSES);
    const { requests } = client.vfs.status();
    // A miss takes two requests. Each of the five folders is renewed at most twice a second, by four.
    const renewals = (5 * MISSES * ROUND_TRIP_MS) / 500;
    between(t, requests - before, 2 * MISSES, 2 * MISSES + 4 * renewals, 'requests');
    await world.pause(5000);
    t.equal(client.vfs.status().requests, requests);
  },
);

acrossLink('nor do the names that it looks up between other calls', DEEP, async (t, client, roundTrips) => {
  await resolve(client, 'a/b/c/d/f');
  const work = async () => {
    for (let count = 0; count < MISSES; count++)
      for (const path of ['a/b/c/d/f', 'a/missing']) await resolve(client, path);
  };
  t.equal(await roundTrips(work), MISSES);
});

acrossLink('a folder in use still shows a change within a second', DEEP, async (t, client, _, world) => {
  const folder = await resolve(client, 'a/b');
  const busy = missRepeatedly(client).catch((error) => error.code);
  await world.pause(700);
  world.outside((at) => chmodSync(at('a/b'), 0o700));
  await world.pause(1000);
  await client.vfs.refresh(folder);
  t.equal(client.vfs.view(folder).attributes.mode, 0o40700);
  world.outside((at) => mkdirSync(at('other/b/c/d'), { recursive: true }));
  world.outside((at) => [renameSync(at('a'), at('moved')), renameSync(at('other'), at('a'))]);
  await world.pause(1000);
  t.not(await resolve(client, 'a/b'), folder, 'and so does its replacement');
  await busy;
});

acrossLink('a renewal in flight does not undo a change through the mount', DEEP, async (t, client, _, world) => {
  for (const [index, headStartMs] of [-15, -5, 0, 5, 15].entries()) {
    const [folder, inner] = [await resolve(client, 'a'), await resolve(client, 'a/b/c/d')];
    await world.pause(600);
    await client.vfs.refresh(folder);
    const after = (ms, call) => world.pause(Math.max(0, ms)).then(call);
    const making = after(-headStartMs, () =>
      client.vfs.create({ folder, name: `new${index}` }, { mode: 0o40755 }, USER),
    );
    const asking = after(headStartMs, () => client.vfs.lookup({ folder: inner, name: 'missing' }));
    await Promise.all([making, asking]);
    t.equal(client.vfs.view(folder).attributes.nlink, statSync(`${world.export}/a`).nlink);
  }
});

acrossLink('a stat that a later one has overtaken is not stored', { f: 'old' }, async (t, client) => {
  const { context, shared } = client.vfs;
  const [cache, ino] = [new MetadataCache(context, shared), await client.ino('f')];
  const { backingId, metadata } = context.store.nodes.get(ino);
  const note = (askedAt, size) =>
    cache.noteStat(ino, { backingId, attributes: { ...metadata.attributes, size }, grainMs: 0, askedAt });
  const sizes = [note(2, 20), note(1, 10), note(3, 30)].map((node) => node.metadata.attributes.size);
  t.strictSame(sizes, [20, 20, 30]);
});

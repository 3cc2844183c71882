import t from 'tap';
import { World } from '../../simulation/world.js';

const uuidOf = ({ store }) => store.header.fields.uuid;

/** Restores the wire, and resolves once the cache has sent a hello. `disturb` runs just before that is on its way. */
async function upUntilHello(cache, disturb) {
  let isSent = false;
  cache.wire.tamper = (bytes) => {
    if (isSent || !bytes.includes(uuidOf(cache))) return;
    isSent = true;
    disturb();
  };
  cache.wire.up();
  while (!isSent) await cache.world.pause(10);
  await cache.world.pause(10);
}

t.test('a cache that misses the welcome to a new journal is not taken for a copy', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.read('f');
    const uuid = uuidOf(cache);
    cache.wire.losing.add('up');
    await cache.append('f', ' more');
    await world.pause(100);
    await cache.goOffline();
    await world.controller.forgetCaches(() => true);

    await upUntilHello(cache, () => cache.wire.losing.add('down'));
    t.equal(world.controller.caches().length, 1, 'the hello has arrived');
    await cache.goOffline();
    t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'base more' }]);
    t.same(
      world.controller.caches().map((known) => known.uuid),
      [uuid],
    );
  }),
);

t.test('the hello of an abandoned connection, which arrives late, does not end the newer session', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    const uuid = uuidOf(cache);
    await cache.goOffline();
    await upUntilHello(cache, () => (cache.wire.delayMs = () => 2000));

    cache.wire.delayMs = () => 1;
    await cache.vfs.context.link.connectNow();
    const { session } = cache.vfs.context.link;
    await world.pause(10_000);
    t.ok(session.isOpen);
    await cache.goOffline();
    await cache.comeOnline();
    t.equal(uuidOf(cache), uuid);
  }),
);

t.test("a hello that a copy's has overtaken is tried again at once", (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.goOffline();
    const copy = world.addCache();
    cache.copy()(copy.path);
    cache.wire.delayMs = () => 50;
    const syncing = cache.comeOnline();
    await world.pause(5);
    await copy.start();
    t.strictSame(await syncing, []);
    t.not(cache.store.header.fields.uuid, copy.store.header.fields.uuid);
  }),
);

import fc from 'fast-check';
import t from 'tap';
import { World } from '../../../simulation/world.js';

const offset = fc.oneof(
  fc.nat(600_000),
  fc.nat(4).map((blocks) => blocks << 17),
  fc.nat(200),
);
const length = fc.oneof(fc.integer({ min: 1, max: 300_000 }), fc.integer({ min: 1, max: 100 }));
const step = fc.oneof(
  { weight: 4, arbitrary: fc.record({ write: offset, length, fill: fc.nat(3) }) },
  fc.record({ truncate: offset }),
  fc.record({ read: offset, length }),
  fc.constantFrom({ prune: true }, { ship: true }),
);

t.test('any run of writes, truncations and evictions leaves what it would on a disk', async (t) => {
  const holds = (steps) =>
    World.run({ files: { f: Buffer.alloc(400_000, 9) } }, async (world, cache) => {
      let model = Buffer.alloc(400_000, 9);
      const resize = (size) => (model = Buffer.concat([model], size));
      const ino = cache.vfs.hold(await cache.ino('f')).ino;
      for (const { write, truncate, read, length, fill, prune, ship } of steps) {
        if (write !== undefined) {
          await cache.writeAt('f', write, Buffer.alloc(length, fill));
          resize(Math.max(model.length, write + length)).fill(fill, write, write + length);
        }
        if (truncate !== undefined) await cache.change('f', { size: resize(truncate).length });
        if (
          read !== undefined &&
          !(await cache.vfs.read(ino, read, length)).equals(model.subarray(read, read + length))
        )
          throw new Error('misread');
        if (prune) await cache.vfs.shared.pruner.prune({}, () => {});
        if (ship) await world.pause(3);
      }
      await cache.vfs.sync();
      if (world.snapshot().f !== model.toString('latin1') || !(await cache.readBytes('f')).equals(model))
        throw new Error('differs');
    });
  await t.resolves(
    fc.assert(fc.asyncProperty(fc.array(step, { maxLength: 30, size: 'max' }), holds), { seed: 1, numRuns: 150 }),
  );
});

/** Power cuts that bring back a file which the mount has replaced or removed, and of which no record has told the last state. */
import * as fs from 'node:fs';
import t from 'tap';
import { KEEPS_ALL, LOSES_ALL, reboot } from '../../../simulation/cuts.js';
import { World } from '../../../simulation/world.js';

const EDITS = {
  'left alone': () => {},
  patched: (cache) => cache.writeAt('f', 1, 'a patch past its end'),
  grown: (cache) => cache.change('f', { size: 2000 }),
  shortened: (cache) => cache.change('f', { size: 3 }),
  'patched and given a time': async (cache) => {
    await cache.writeAt('f', 1, 'a patch past its end');
    await cache.change('f', { mtime: 499_162_500n * 1_000_000_000n });
  },
};

const ENDS = {
  removed: (cache) => cache.remove('f'),
  'saved over': (cache) => cache.save('f', 'a new file'),
};

async function expectNoConflict(t, world, cache, message) {
  const expected = await cache.snapshot();
  await world.pause(6000);
  t.strictSame([await cache.vfs.sync(), world.snapshot()], [[], expected], message);
}

for (const [edited, edit] of Object.entries(EDITS)) {
  for (const [ended, end] of Object.entries(ENDS)) {
    t.test(`a file that is ${edited}, flushed and ${ended} in one go is no conflict`, (t) =>
      World.run({ mayLosePower: true, files: { f: 'the first', 'd/': '' } }, async (world, cache) => {
        await cache.snapshot();
        await cache.vfs.sync();
        await edit(cache);
        // The controller flushes the export before it goes on from the rename of a folder.
        await cache.rename('d', 'e');
        await end(cache);
        await world.pause(30);
        await reboot(world, LOSES_ALL);
        await expectNoConflict(t, world, cache);
      }),
    );
  }
}

const LAST_CHANGES = {
  'given a mode': (cache) => cache.change('f', { mode: 0o600 }).then(() => cache.remove('f')),
  async exchanged(cache) {
    await cache.write('g', 'a new file');
    await cache.exchange('g', 'f');
    await cache.remove('g');
  },
};

for (const [changed, changeAndRemove] of Object.entries(LAST_CHANGES)) {
  t.test(`a file whose write the cut took back, and that was ${changed} and removed in one go, is no conflict`, (t) =>
    World.run({ mayLosePower: true, files: { f: 'the first' } }, async (world, cache) => {
      await cache.snapshot();
      await world.pause(31_000);
      await cache.append('f', ' and more');
      await world.pause(30);
      await changeAndRemove(cache);
      await world.pause(30);
      await reboot(world, LOSES_ALL);
      await expectNoConflict(t, world, cache);
    }),
  );
}

/** The server makes `f` and replaces it in one go. The moment after its first call is one that a cut can go back to. */
async function createAndReplace(world, cache) {
  await cache.snapshot();
  await world.pause(31_000);
  let halfMade;
  world.hooks.afterChange = () => (halfMade ??= world.disk.record());
  await cache.create('f');
  await LAST_CHANGES.exchanged(cache);
  await world.pause(30);
  return { ...LOSES_ALL, pick: (choices) => choices.find(({ tick }) => tick === halfMade) ?? choices[0] };
}

t.test('a cut back to the middle of an answered creation makes no conflict for the save that replaced the file', (t) =>
  World.run({ mayLosePower: true }, async (world, cache) => {
    await reboot(world, await createAndReplace(world, cache));
    await expectNoConflict(t, world, cache);
  }),
);

t.test('an empty file that a server program makes after the cut is not taken for that creation', (t) =>
  World.run({ mayLosePower: true }, async (world, cache) => {
    await createAndReplace(world, cache);
    await reboot(world, LOSES_ALL, (at) => fs.writeFileSync(at('f'), ''));
    await cache.comeOnline();
    t.strictSame(Object.values(world.snapshot()).sort(), ['', 'a new file']);
  }),
);

/** A cut makes the bytes of a new file suspect, and a second one before they are confirmed rewinds the file. */
async function rewind(world, cache) {
  await cache.vfs.parts.pinner.pin('', () => {});
  await cache.write('f', 'the first');
  await cache.vfs.sync();
  const ino = await cache.ino('f');
  await reboot(world, KEEPS_ALL);
  cache.vfs.sync().catch(() => {});
  while (cache.store.isWhole(cache.store.nodes.get(ino))) await world.pause(1);
  world.cutPower(LOSES_ALL);
  while (!cache.store.isWhole(cache.store.nodes.get(ino))) await world.pause(1);
}

/** The work is shipped, and a third cut comes before any answer. */
async function shipIntoCut(world, cache, meanwhile) {
  await world.startController();
  cache.vfs.sync().catch(() => {});
  while (cache.store.oplog.shipped(0, Infinity).every(({ operation }) => operation.kind === 'sync'))
    await world.pause(1);
  await reboot(world, LOSES_ALL, meanwhile);
}

for (const [edited, edit] of Object.entries(EDITS)) {
  for (const [ended, end] of Object.entries({ ...ENDS, kept: (cache) => cache.append('f', '!') })) {
    t.test(`a rewound file that is ${edited} and ${ended} is a conflict only if the server's differs`, async (t) => {
      for (const pauseMs of [0, 1000]) {
        for (const isChanged of [false, true]) {
          await World.run({ mayLosePower: true, delayMs: 10 }, async (world, cache) => {
            await rewind(world, cache);
            await edit(cache);
            await end(cache);
            await world.pause(pauseMs);
            await shipIntoCut(world, cache, (at) => isChanged && fs.writeFileSync(at('f'), 'the other'));
            if (!isChanged) return expectNoConflict(t, world, cache, `after ${pauseMs} ms`);
            await world.pause(6000);
            t.strictSame([(await cache.vfs.sync()).length, world.snapshot().f], [1, 'the other']);
          });
        }
      }
    });
  }
}

import * as fs from 'node:fs';
import t from 'tap';
import { World } from '../../../simulation/world.js';
import { acrossGap, saveAt } from './gap.js';

const BASE = 'base'.repeat(20_000);
const uncached = {
  files: { 'd/f': BASE, 'far/away/': '' },
  look: (cache) => cache.list('d'),
  mine: (cache) => cache.append('d/f', ' mine'),
};
const FAR = { 'far/': '', 'far/away/': '' };
const isPartial = (t, _, cache) => t.match(cache.store.conflicts.all(), [{ filledIn: /never cached/ }]);

for (const isDown of [false, true]) {
  acrossGap(`an append follows its folder to where the controller does not look, down: ${isDown}`, {
    ...uncached,
    isDown,
    theirs: (at) => fs.renameSync(at('d'), at('far/away/d')),
    result: { ...FAR, 'far/away/d/': '', 'far/away/d/f': `${BASE} mine` },
  });

  acrossGap(`a patch follows its file there, down: ${isDown}`, {
    ...uncached,
    isDown,
    mine: (cache) => cache.writeAt('d/f', 0, 'mine'),
    theirs: (at) => fs.renameSync(at('d/f'), at('far/away/g')),
    result: { ...FAR, 'd/': '', 'far/away/g': `mine${BASE.slice(4)}` },
  });
}

acrossGap('our version is completed from the backup that their editor has kept', {
  ...uncached,
  theirs: (at) => fs.renameSync(at('d/f'), at('d/f~')) ?? fs.writeFileSync(at('d/f'), 'theirs'),
  result: { ...FAR, 'd/': '', 'd/f': 'theirs', 'd/f~': BASE, 'd/f.MINE': `${BASE} mine` },
  kinds: ['both'],
});

acrossGap('without its base, our version is marked as partial', {
  ...uncached,
  theirs: (at) => saveAt(at('d/f'), BASE.toUpperCase()),
  result: { ...FAR, 'd/': '', 'd/f': BASE.toUpperCase(), 'd/f.PARTIAL': `${BASE.toUpperCase()} mine` },
  kinds: ['both'],
  then: isPartial,
});

for (const theirs of [undefined, 'XXXX'])
  t.test(`a copy that the controller's death cuts short is made again, unless someone wrote to it: ${theirs}`, (t) =>
    World.run({ files: { f: 'base' }, settings: { prefetch: false } }, async (world, cache) => {
      await cache.list('');
      await cache.goOffline();
      await cache.append('f', ' mine');
      world.outside((at) => fs.writeFileSync(at('f'), 'BASE'));
      world.hooks.afterChange = (call) => call === 'truncate' && world.killController();
      await cache.comeOnline().catch(() => {});
      world.hooks.afterChange = () => {};
      const copy = Object.keys(world.snapshot()).find((name) => name !== 'f');
      await world.pause(10_000);
      if (theirs) fs.writeFileSync(`${world.export}/${copy}`, theirs);
      await world.startController();
      await cache.vfs.sync();
      t.strictSame(Object.values(world.snapshot()).sort(), ['BASE', 'BASE mine', ...(theirs ? [theirs] : [])]);
    }),
  );

t.test('a pinned file that was lost before it was whole is completed once it has been made anew', (t) =>
  World.run({ files: { f: 'base' }, settings: { prefetch: false } }, async (world, cache) => {
    await cache.list('');
    await cache.goOffline();
    await cache.append('f', ' mine');
    await cache.vfs.parts.pinner.pin('', () => {}).catch(() => {});
    world.killController();
    world.loseState();
    saveAt(`${world.export}/f`, 'theirs');
    await world.startController();
    // The pin is then looked at while the file is still being settled.
    cache.wire.delayMs = () => 100;
    await cache.comeOnline();
    await cache.goOffline();
    t.strictSame(await cache.snapshot(), world.snapshot());
  }),
);

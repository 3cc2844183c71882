import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { World } from '../../../simulation/world.js';

const modeOf = (world, path) => fs.statSync(`${world.export}/${path}`).mode & 0o777;

/** The cache stays online, and the server's change comes while the save is on its way. */
async function saveDuring(world, cache, theirs) {
  await cache.snapshot();
  await cache.save('f', 'mine');
  await world.pause(20);
  world.outside(theirs);
  return cache.vfs.sync();
}

const run = (body, settings) => World.run({ files: { f: 'base' }, delayMs: 45, settings }, body);

t.test("a save does not undo the server's chmod", (t) =>
  run(async (world, cache) => {
    await saveDuring(world, cache, (at) => fs.chmodSync(at('f'), 0o600));
    t.equal(modeOf(world, 'f'), 0o600);
    t.ok(Object.values(world.snapshot()).includes('mine'));
  }),
);

t.test("a save does not silently undo the server's removal", (t) =>
  run(async (world, cache) => {
    t.equal((await saveDuring(world, cache, (at) => fs.rmSync(at('f')))).length, 1);
    t.strictSame(Object.values(world.snapshot()), ['mine']);
  }),
);

t.test("a save does not silently undo the server's rename", (t) =>
  run(async (world, cache) => {
    await saveDuring(world, cache, (at) => fs.renameSync(at('f'), at('g')));
    t.equal(world.snapshot().f, undefined);
    t.ok(Object.values(world.snapshot()).includes('mine'));
  }),
);

t.test("a cache's own changes of mode never stop its save", (t) =>
  run(async (world, cache) => {
    await cache.snapshot();
    for (const [index, pauseMs] of [0, 20, 500].entries()) {
      await cache.change('f', { mode: 0o600 });
      await world.pause(pauseMs);
      await cache.change('f', { mode: 0o640 });
      // This gives the file a new foreign version, so that the modes decide.
      world.outside((at) => fs.linkSync(at('f'), at(`link${index}`)));
      await cache.save('f', `save ${index}`);
      t.strictSame([await cache.vfs.sync(), world.snapshot().f], [[], `save ${index}`]);
    }
  }),
);

t.test('a chmod back to a mode that the cache had changed long ago is noticed', (t) =>
  run(async (world, cache) => {
    await cache.change('f', { mode: 0o600 });
    await cache.vfs.sync();
    await cache.change('f', { mode: 0o644 });
    await cache.vfs.sync();
    await cache.change('f', { mode: 0o666 });
    await cache.vfs.sync();
    await saveDuring(world, cache, (at) => fs.chmodSync(at('f'), 0o644));
    t.equal(cache.store.nodes.get(await cache.ino('f')).baseMode || 0, 0);
    t.equal(modeOf(world, 'f'), 0o644);
  }),
);

t.test('a save onto a name that an undone rename never filled goes through', (t) =>
  run(async (world, cache) => {
    await cache.snapshot();
    let refusals = 1;
    world.hooks.beforeChange = (name) => {
      if (name === 'rename' && refusals-- > 0) throw new FsError('EACCES');
    };
    await cache.rename('f', 'g');
    await cache.save('g', 'mine');
    await cache.vfs.sync();
    t.strictSame(world.snapshot(), { f: 'base', g: 'mine' });
  }),
);

for (const hook of ['beforeChange', 'afterChange']) {
  t.test(`a save is repeated after a crash (${hook})`, (t) =>
    run(async (world, cache) => {
      await cache.snapshot();
      world.hooks[hook] = (name) => name === 'rename' && world.killController();
      await cache.save('f', 'mine');
      await world.pause(500);
      world.hooks[hook] = () => {};
      await world.startController();
      t.strictSame([await cache.vfs.sync(), world.snapshot()], [[], { f: 'mine' }]);
    }),
  );
}

for (const [name, theirs] of Object.entries({
  chmod: (at) => fs.chmodSync(at('f'), 0o600),
  removal: (at) => fs.rmSync(at('f')),
})) {
  t.test(`in strict mode, a rename that loses a race with a ${name} is made again`, (t) =>
    run(
      async (world, cache) => {
        await cache.write('new', 'mine');
        const renaming = cache.rename('new', 'f');
        await cache.untilPending();
        world.outside(theirs);
        await renaming;
        t.strictSame([await cache.vfs.sync(), world.snapshot()], [[], { f: 'mine' }]);
        t.strictSame(await cache.snapshot(), { f: 'mine' });
      },
      { strict: true },
    ),
  );
}

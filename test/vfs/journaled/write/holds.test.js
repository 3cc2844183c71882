import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { World } from '../../../simulation/world.js';

const REPOSITORY = { 'r/HEAD': 'head', 'r/refs/main': 'old', 'r/objects/pack/': '' };
const OBJECT = 'a'.repeat(38);

/** Refuses each change of that name that `refuses` wants, by its number from 1. */
function refusing(world, change, refuses = () => true, code = 'ENOSPC') {
  let count = 0;
  world.hooks.beforeChange = (name) => {
    if (name === change && refuses(++count)) throw new FsError(code);
  };
}

const run = (files, body) =>
  World.run({ files }, async (world, cache) => {
    await cache.snapshot();
    await body(world, cache);
  });

/** The files of the export, without its folders. */
const filesOf = (world) => Object.fromEntries(Object.entries(world.snapshot()).filter(([path]) => !path.endsWith('/')));

async function agrees(t, world, cache, files) {
  t.strictSame(await cache.vfs.sync(), []);
  t.strictSame(filesOf(world), files);
  t.strictSame(await cache.snapshot(), world.snapshot(), 'the mount shows the same');
  t.hasStrict(cache.vfs.status(), { conflicts: 0, pendingOps: 0 });
}

/** Packs `a` and `b` into a file that the server has no room for, and removes and replaces them. */
async function packOffline(world, cache) {
  await cache.goOffline();
  await cache.write('new', 'saved');
  await cache.write('packed', 'a and b');
  await cache.remove('d/a');
  await cache.remove('d');
  await cache.rename('new', 'b');
  await cache.mkdir('unrelated');
  refusing(world, 'write', (count) => count > 1);
  await cache.comeOnline();
}

const UNPACKED = { 'd/a': 'a', b: 'b' };

t.test('removals and replacements wait for a refused write, and follow it', (t) =>
  run(UNPACKED, async (world, cache) => {
    await packOffline(world, cache);
    t.strictSame(world.snapshot(), { ...UNPACKED, 'd/': '', new: 'saved', packed: '', 'unrelated/': '' });
    refusing(world, 'nothing');
    await agrees(t, world, cache, { b: 'saved', packed: 'a and b' });
  }),
);

t.test('discarding the write undoes them', (t) =>
  run(UNPACKED, async (world, cache) => {
    await packOffline(world, cache);
    const ino = await cache.ino('packed');
    t.strictSame(cache.vfs.parts.rollback.filesDiscardedWith(ino), [ino]);
    await cache.vfs.resolving(async () => cache.vfs.parts.rollback.discard(ino));
    await agrees(t, world, cache, { ...UNPACKED, new: 'saved', packed: '' });
  }),
);

t.test('releasing them frees the room for the write', (t) =>
  run(UNPACKED, async (world, cache) => {
    await packOffline(world, cache);
    let isFull = true;
    refusing(world, 'write', () => isFull);
    world.hooks.afterChange = (name) => (isFull &&= name !== 'unlink');
    cache.vfs.parts.writeback.releaseHeld(await cache.ino('packed'));
    await agrees(t, world, cache, { b: 'saved', packed: 'a and b' });
  }),
);

t.test('removing the refused file lets them go', (t) =>
  run(UNPACKED, async (world, cache) => {
    await packOffline(world, cache);
    await cache.remove('packed');
    await agrees(t, world, cache, { b: 'saved' });
  }),
);

const ENDS = {
  'a sync': (_, cache) => cache.vfs.sync(),
  'a failed fsync': async (_, cache) => cache.vfs.fsync(await cache.ino('big')).catch(() => {}),
  'a minute': (world) => world.pause(61_000),
};
for (const [name, end] of Object.entries(ENDS)) {
  t.test(`a removal goes through after ${name}, and an earlier one stays held across a restart`, (t) =>
    run({ early: '1', late: '2', later: '3' }, async (world, cache) => {
      refusing(world, 'write');
      await cache.write('big', 'no room');
      await world.pause(100);
      await cache.remove('early');
      await end(world, cache);
      await cache.remove('late');
      await world.pause(100);
      t.strictSame(filesOf(world), { big: '', early: '1', later: '3' });
      cache.kill();
      await cache.start();
      await cache.remove('later');
      await cache.vfs.sync();
      t.strictSame(filesOf(world), { big: '', early: '1' });
    }),
  );
}

t.test('a file that is refused a second time has a new hold', (t) =>
  run({ f: '', other: 'other' }, async (world, cache) => {
    refusing(world, 'write');
    await cache.append('f', '1');
    await cache.vfs.sync();
    refusing(world, 'write', (count) => count > 1);
    await world.pause(31_000);
    await cache.append('f', '2');
    await cache.remove('other');
    await cache.vfs.sync();
    t.strictSame(filesOf(world), { f: '1', other: 'other' });
  }),
);

for (const change of ['create', 'write']) {
  for (const [name, next, files] of [
    ['saved again', (cache) => cache.save('f', 'second'), { f: 'second' }],
    ['removed', (cache) => cache.remove('f'), {}],
  ]) {
    t.test(`a save whose ${change} was refused never replaces the file, and is then ${name}`, (t) =>
      run({ f: 'base' }, async (world, cache) => {
        refusing(world, change);
        await cache.save('f', 'first');
        await cache.vfs.sync();
        const seen = new Set();
        world.hooks.afterChange = () => seen.add(world.snapshot().f);
        refusing(world, 'nothing');
        await next(cache);
        await world.pause(100);
        t.strictSame([filesOf(world), seen.has('')], [files, false]);
        await agrees(t, world, cache, files);
      }),
    );
  }
}

t.test('a creation that is refused after its file has been removed holds nothing', (t) =>
  World.run({ files: { other: '' }, delayMs: 45 }, async (world, cache) => {
    await cache.snapshot();
    refusing(world, 'create', () => true, 'EACCES');
    await cache.write('brief', 'brief');
    await world.pause(20);
    await cache.remove('brief');
    await cache.remove('other');
    await agrees(t, world, cache, {});
  }),
);

t.test('all later work on a database waits for its refused journal, and other databases do not', (t) =>
  run({ db: 'old', 'db-wal': '', other: 'old', 'other-journal': 'hot' }, async (world, cache) => {
    refusing(world, 'write', (count) => count === 1);
    await cache.append('db-wal', 'frame');
    await world.pause(100);
    await cache.writeAt('db', 0, 'new');
    await cache.writeAt('other', 0, 'new');
    await cache.remove('other-journal');
    await t.rejects(cache.vfs.fsync(await cache.ino('db')), { code: 'ENOSPC' });
    t.strictSame(filesOf(world), { db: 'old', 'db-wal': '', other: 'new' });
    await agrees(t, world, cache, { db: 'new', 'db-wal': 'frame', other: 'new' });
  }),
);

t.test('discarding a refused object undoes the later work in its repository, and leaves no lock', (t) =>
  run({ ...REPOSITORY, 'r/log': 'old' }, async (world, cache) => {
    refusing(world, 'write');
    await cache.create('r/refs/main.lock');
    await cache.write('r/objects/tmp_obj_1', 'object');
    await cache.vfs.sync();
    refusing(world, 'nothing');
    await cache.rename('r/objects/tmp_obj_1', 'r/objects/object');
    await cache.append('r/refs/main.lock', 'new');
    await cache.writeAt('r/log', 0, 'new');
    await cache.rename('r/refs/main.lock', 'r/refs/main');
    await cache.write('outside', 'goes');
    await world.pause(100);
    t.hasStrict(filesOf(world), { 'r/refs/main': 'old', 'r/log': 'old', outside: 'goes' });
    const inos = await Promise.all(['r/objects/object', 'r/refs/main', 'r/log'].map((path) => cache.ino(path)));
    t.strictSame(cache.vfs.parts.rollback.filesDiscardedWith(inos[0]), inos);
    cache.vfs.parts.rollback.discard(inos[0]);
    await agrees(t, world, cache, { 'r/HEAD': 'head', 'r/refs/main': 'old', 'r/log': 'old', outside: 'goes' });
  }),
);

t.test('an object that was packed before it was shipped goes ahead of the ref that needs it', (t) =>
  run({ ...REPOSITORY, 'r/objects/aa/': '' }, async (world, cache) => {
    await cache.goOffline();
    await cache.write(`r/objects/aa/${OBJECT}`, 'object');
    await cache.save('r/refs/main', 'new');
    await cache.write('r/objects/pack/pack-1.pack', 'pack');
    await cache.remove(`r/objects/aa/${OBJECT}`);
    await world.pause(60_000);
    refusing(world, 'write', () => 'r/objects/pack/pack-1.pack' in world.snapshot());
    await cache.comeOnline();
    t.hasStrict(filesOf(world), { 'r/refs/main': 'new', [`r/objects/aa/${OBJECT}`]: 'object' });
  }),
);

t.test('a half-shipped save that was saved over does not replace the file with an empty one', (t) =>
  run({ f: 'base' }, async (world, cache) => {
    await cache.create('f.tmp');
    await cache.vfs.sync();
    await cache.goOffline();
    await cache.save('f', 'first');
    await cache.save('f', 'second');
    await world.pause(60_000);
    refusing(world, 'write');
    await cache.comeOnline();
    t.equal(world.snapshot().f, 'base');
  }),
);

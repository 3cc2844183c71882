/** Objects that the server moves to folders which the controller does not track. */
import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../dist/base/errors.js';
import { idOf } from '../../../dist/journal/records.js';
import { searchServer } from '../../../dist/vfs/journaled/read/search.js';
import { World } from '../../simulation/world.js';

const nodeAt = async (cache, path) => cache.store.nodes.get(await cache.ino(path));
const sessionOf = (cache) => cache.vfs.context.link.session;
const search = (cache, backingIds, maxEntries = 100_000) => searchServer(sessionOf(cache), backingIds, maxEntries);
const many = (folder, count) => Object.fromEntries(Array.from({ length: count }, (_, n) => [`${folder}/${n}`, 'x']));
const FILES = { 'd/f': 'content', 'far/away/deep/': '' };

async function readById(cache, record) {
  const { data } = await sessionOf(cache).query({ kind: 'read', id: idOf(record), offset: 0, length: 100 }, 100);
  return data.toString();
}

async function move(world, cache, from, to) {
  world.outside((at) => fs.renameSync(at(from), at(to)));
  await cache.vfs.sync();
}

for (const isDown of [false, true]) {
  t.test(`a file whose folder moved while the controller was ${isDown ? 'down' : 'up'} is found and tracked`, (t) =>
    World.run({ files: FILES }, async (world, cache) => {
      const { backingId, ino } = await nodeAt(cache, 'd/f');
      if (isDown) await world.stopController();
      fs.renameSync(`${world.export}/d`, `${world.export}/far/away/deep/d`);
      if (isDown) await world.startController();
      await world.pause(5000);
      await cache.vfs.sync();
      t.not(cache.store.nodes.find(ino)?.liveness, 'alive');
      const record = (await search(cache, [backingId])).get(backingId);
      t.equal(await readById(cache, record), 'content');
      world.outside((at) => fs.writeFileSync(at('far/away/deep/d/f'), 'CONTENT'));
      const later = (await search(cache, [backingId], 0)).get(backingId);
      t.equal(idOf(later), idOf(record));
      t.ok(later.state.dataVersion > record.state.dataVersion);
      t.same(await cache.snapshot(), world.snapshot());
    }),
  );
}

t.test('a file that was removed, or lies beyond a symlink out of the export, is not found', (t) =>
  World.run({ files: { ...FILES, removed: 'x' } }, async (world, cache) => {
    const backingIds = [(await nodeAt(cache, 'd/f')).backingId, (await nodeAt(cache, 'removed')).backingId];
    world.outside((at) => (fs.rmSync(at('removed')), fs.symlinkSync('../outside', at('link'))));
    await move(world, cache, 'd', '../outside');
    t.same(await search(cache, [...backingIds, '', 'nonsense']), new Map());
  }),
);

t.test('the budget bounds the walk, which tries the most recently changed folder first', (t) =>
  World.run({ files: { f: 'x', 'top/m/': '', ...many('top/a', 99), ...many('top/z', 99) } }, async (world, cache) => {
    const { backingId } = await nodeAt(cache, 'f');
    world.dateChanges();
    await world.pause(1000);
    await move(world, cache, 'f', 'top/m/f');
    t.equal((await search(cache, [backingId], 4)).size, 0);
    t.equal((await search(cache, [backingId], 5)).size, 1);
  }),
);

t.test('a folder that cannot be read is skipped', (t) =>
  World.run({ files: { ...FILES, ...many('other', 5) } }, async (world, cache) => {
    const { backingId } = await nodeAt(cache, 'd/f');
    await move(world, cache, 'd', 'far/away/deep/d');
    await world.pause(1000);
    world.outside((at) => fs.writeFileSync(at('other/newest'), ''));
    let listings = 0;
    world.hooks.beforeRead = (call) => {
      if (call === 'names' && ++listings === 2) throw new FsError('EACCES');
    };
    t.equal((await search(cache, [backingId])).size, 1);
  }),
);

t.test('a tree that reuses backing ids is not searched', (t) =>
  World.run({ files: FILES }, async (world, cache) => {
    const { backingId } = await nodeAt(cache, 'd/f');
    world.tree.reusesBackingIds = true;
    t.equal((await search(cache, [backingId])).size, 0);
  }),
);

t.test('more files than one answer holds are all found, and other jobs run meanwhile', (t) =>
  World.run({ files: { 'far/away/deep/': '', 'big/sub/f': 'x', ...many('big', 5000) } }, async (world, cache) => {
    const backingIds = [(await nodeAt(cache, 'big/sub/f')).backingId];
    for (const name of await cache.list('big')) backingIds.push((await nodeAt(cache, `big/${name}`)).backingId);
    await move(world, cache, 'big', 'far/away/deep/big');
    const order = [];
    world.hooks.beforeRead = (call) => {
      if (call === 'names' && order.push('listing') === 5)
        void world.controller.forgetCaches(() => false).then(() => order.push('another job'));
    };
    t.equal((await search(cache, backingIds)).size, 5002);
    t.same(order.slice(4), ['listing', 'another job', 'listing']);
  }),
);

for (const [what, from, to] of [
  ['a folder', 'd', 'new/d'],
  ['a folder, two levels down,', 'd', 'new/inner/d'],
  ['a file', 'd/f', 'new/f'],
]) {
  t.test(`${what} that is moved into a new folder before that is watched keeps its id`, (t) =>
    World.run({ files: FILES }, async (world, cache) => {
      const { id } = await nodeAt(cache, 'd/f');
      world.outside((at) => (fs.mkdirSync(at('new/inner'), { recursive: true }), fs.renameSync(at(from), at(to))));
      await cache.vfs.sync();
      t.equal((await nodeAt(cache, from === 'd' ? `${to}/f` : to)).id, id);
      t.same(await cache.snapshot(), world.snapshot());
    }),
  );
}

t.test('an offline append to an uncached file follows its folder into a new one', (t) =>
  World.run({ files: { 'd/f': 'x'.repeat(100_000) } }, async (world, cache) => {
    await cache.stat('d/f');
    await cache.goOffline();
    await cache.append('d/f', 'more');
    world.outside((at) => (fs.mkdirSync(at('new')), fs.renameSync(at('d'), at('new/d'))));
    t.same(await cache.comeOnline(), []);
    t.ok(world.snapshot()['new/d/f'] === `${'x'.repeat(100_000)}more`);
  }),
);

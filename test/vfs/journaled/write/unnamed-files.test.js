import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { WHOLE_FILE } from '../../../../dist/store/extents.js';
import { CUTS, reboot } from '../../../simulation/cuts.js';
import { World } from '../../../simulation/world.js';
import { settled } from '../../../support/conflicts.js';
import { USER } from '../../../support/vfs-client.js';
import { acrossGap } from '../settling/gap.js';

/** Enough for several batches. */
const LARGE = 'large...'.repeat(200_000);

for (const where of ['online', 'offline', 'strict']) {
  t.test(`the server has nothing of a file until it is linked, and then never a part of it: ${where}`, (t) =>
    World.run({ files: { 'd/': '' }, settings: { strict: where === 'strict' } }, async (world, cache) => {
      const { vfs } = cache;
      await cache.snapshot();
      if (where === 'offline') await cache.goOffline();
      const seen = new Set();
      world.hooks.afterChange = () => seen.add(world.snapshot()['d/f']);
      const ino = await cache.writeUnnamed('', LARGE);
      await vfs.setXattr(ino, 'user.a', Buffer.from('1'), undefined, USER);
      await vfs.change(ino, { size: LARGE.length + 3 }, USER);
      await vfs.change(ino, { mode: 0o444, mtime: 5_000_000_000n }, USER);
      await vfs.fsync(ino);
      t.strictSame([vfs.view(ino).attributes.nlink, seen.size, await cache.list('')], [0, 0, ['d']]);
      await t.rejects(vfs.link(await cache.entry('d'), ino, USER), { code: 'EEXIST' });
      await vfs.link(await cache.entry('d/f'), ino, USER);
      await vfs.link(await cache.entry('g'), ino, USER);
      t.strictSame(await cache.comeOnline(), []);
      const whole = `${LARGE}\0\0\0`;
      t.strictSame(await settled(cache), { 'd/': '', 'd/f': whole, g: whole });
      t.strictSame([...seen], [undefined, whole]);
      t.match(fs.statSync(`${world.export}/g`), { mode: 0o100444, nlink: 2, mtimeMs: 5000 });
      t.match(await vfs.xattrs(ino), [{ name: 'user.a' }]);
      for (const name of ['g', 'd/f']) await cache.remove(name);
      await t.rejects(vfs.link(await cache.entry('h'), ino, USER), { code: 'ENOENT' });
    }),
  );
}

t.test('a file that is never linked frees its room when it is closed, or after a kill', (t) =>
  World.run({}, async (world, cache) => {
    const isHeld = (ino) =>
      cache.store.extents.overlapping(ino, WHOLE_FILE).length > 0 || !!cache.store.nodes.find(ino);
    await cache.snapshot();
    const inos = [];
    for (let count = 0; count < 3; count++) inos.push(await cache.writeUnnamed('', LARGE));
    cache.vfs.forget(inos[0], 1);
    await world.pause(1000);
    t.strictSame(inos.map(isHeld), [false, true, true]);
    await cache.goOffline();
    await cache.vfs.link(await cache.entry('f'), inos[2], USER);
    cache.kill();
    await cache.start();
    await world.pause(1000);
    t.strictSame(inos.map(isHeld), [false, false, true]);
    await cache.comeOnline();
    t.strictSame(await settled(cache), { f: LARGE });
  }),
);

t.test('a full cache fails the writer and evicts none of the file, whose bytes can go once the server has them', (t) =>
  World.run({ settings: { limit: { bytes: 4 << 20 } } }, async (world, cache) => {
    const { vfs } = cache;
    const ino = await cache.writeUnnamed('', LARGE);
    await t.rejects(async () => {
      for (;;) await vfs.write(ino, 0, Buffer.from(LARGE), { append: true }, USER);
    }, /fill the cache/);
    const { size } = vfs.view(ino).attributes;
    await vfs.link(await cache.entry('f'), ino, USER);
    await vfs.sync();
    await cache.writeUnnamed('', LARGE);
    t.ok((await settled(cache)).f === LARGE.repeat(size / LARGE.length));
  }),
);

for (const [name, cut] of Object.entries(CUTS)) {
  t.test(`a linked file outlives a cut that ${name}`, (t) =>
    World.run({ mayLosePower: true }, async (world, cache) => {
      await cache.publish('f', 'whole');
      while (cache.vfs.status().pendingOps > 0) await world.pause(1);
      await reboot(world, cut);
      t.strictSame(await cache.vfs.sync(), []);
      t.strictSame(await settled(cache), { f: 'whole' });
    }),
  );
}

for (const call of ['create', 'write', 'rename']) {
  t.test(`a strict link whose ${call} is denied leaves nothing on the server, and can be tried again`, (t) =>
    World.run({ settings: { strict: true } }, async (world, cache) => {
      const ino = await cache.writeUnnamed('', 'whole');
      world.hooks.beforeChange = (name) => {
        if (name === call) throw new FsError('ENOSPC');
      };
      await t.rejects(cache.vfs.link(await cache.entry('f'), ino, USER), { code: 'ENOSPC' });
      t.strictSame(await settled(cache), {});
      world.hooks.beforeChange = () => {};
      await cache.vfs.link(await cache.entry('f'), ino, USER);
      t.strictSame(await settled(cache), { f: 'whole' });
    }),
  );
}

t.test("a refusal of a linked file fails its folder's fsync", (t) =>
  World.run({ files: { 'd/': '' } }, async (world, cache) => {
    world.hooks.beforeChange = (name) => {
      if (name === 'write') throw new FsError('EDQUOT');
    };
    await cache.publish('d/f', 'whole');
    await t.rejects(cache.vfs.fsync(await cache.ino('d')), { code: 'EDQUOT' });
    await t.resolves(cache.vfs.fsync(await cache.ino('')));
    world.hooks.beforeChange = () => {};
    t.strictSame(await settled(cache), { 'd/': '', 'd/f': 'whole' });
    await t.resolves(cache.vfs.fsync(await cache.ino('d')));
  }),
);

t.test('a strict link to a name that a program on the server has just taken fails, and can be tried again', (t) =>
  World.run({ settings: { strict: true }, delayMs: 20 }, async (world, cache) => {
    const ino = await cache.writeUnnamed('', 'mine');
    const linking = cache.vfs.link(await cache.entry('f'), ino, USER);
    await cache.untilPending();
    world.outside((at) => fs.writeFileSync(at('f'), 'theirs'));
    await t.rejects(linking, { code: 'EEXIST' });
    await cache.vfs.link(await cache.entry('g'), ino, USER);
    t.strictSame(await settled(cache), { f: 'theirs', g: 'mine' });
  }),
);

acrossGap('the server takes the name', {
  files: {},
  mine: (cache) => cache.publish('f', 'mine'),
  theirs: (at) => fs.writeFileSync(at('f'), 'theirs'),
  result: { f: 'theirs', 'f.MINE': 'mine' },
  kinds: ['both'],
});

acrossGap('the server removes the folder', {
  files: { 'd/': '' },
  mine: (cache) => cache.publish('d/f', 'mine'),
  theirs: (at) => fs.rmdirSync(at('d')),
  result: { 'd/': '', 'd/f': 'mine' },
  kinds: ['restored'],
});

const flock = (cache, ino, owner, type = 'write', mayWait = false) =>
  cache.vfs.locks.set(ino, { ...WHOLE_FILE, type, owner, isFlock: true, pid: 0 }, mayWait, USER).then(
    () => 'granted',
    ({ code }) => code,
  );

t.test('in strict mode each file has its own locks, and keeps them when it is linked', (t) =>
  World.run({ caches: 2, settings: { strict: true } }, async (world, cache, other) => {
    const [ino, second] = [await cache.writeUnnamed('', '1'), await cache.writeUnnamed('', '2')];
    const third = await other.writeUnnamed('', '3');
    const got = [await flock(cache, ino, 1n), await flock(cache, second, 2n), await flock(other, third, 3n)];
    t.strictSame([...got, await flock(cache, ino, 4n)], ['granted', 'granted', 'granted', 'EAGAIN']);

    const waiting = flock(cache, ino, 4n, 'write', true);
    await cache.vfs.link(await cache.entry('f'), ino, USER);
    t.equal(await flock(other, await other.ino('f'), 5n), 'EAGAIN');
    await flock(cache, ino, 1n, 'unlock');
    t.strictSame([await waiting, await flock(other, await other.ino('f'), 5n)], ['granted', 'EAGAIN']);
    await flock(cache, ino, 4n, 'unlock');
    t.equal(await flock(other, await other.ino('f'), 5n), 'granted');
  }),
);

t.test('a lock that another mount takes during the link counts as lost', (t) =>
  World.run({ caches: 2, settings: { strict: true } }, async (world, cache, other) => {
    const ino = await cache.writeUnnamed('', 'whole');
    await flock(cache, ino, 1n);
    const { locks } = cache.vfs;
    const share = locks.share.bind(locks);
    locks.share = async () => (await flock(other, await other.ino('f'), 2n), share(ino));
    await cache.vfs.link(await cache.entry('f'), ino, USER);
    await t.rejects(cache.read('f'), { code: 'EIO' });
    await flock(cache, ino, 1n, 'unlock');
    t.equal(await cache.read('f'), 'whole');
  }),
);

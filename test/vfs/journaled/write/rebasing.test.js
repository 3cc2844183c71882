import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import t from 'tap';
import { World } from '../../../simulation/world.js';

const KiB = 1 << 10;
const text = (bytes) => randomBytes(bytes / 2).toString('hex');
const LATER = new Date('2031-01-01');

const EDITS = {
  'an append': [(cache) => cache.append('f', 'more'), (base) => `${base}more`],
  'a patch': [(cache) => cache.writeAt('f', 2, 'XY'), (base) => `${base.slice(0, 2)}XY${base.slice(4)}`],
  'a rewrite': [(cache) => cache.write('f', 'new'), () => 'new'],
  'a truncation': [(cache) => cache.change('f', { size: 5 }), (base) => base.slice(0, 5)],
  'a punch': [
    async (cache) => cache.vfs.punchHole(await cache.ino('f'), { start: 0, end: 1 << 30 }, cache.caller),
    (base) => '\0'.repeat(base.length),
  ],
  'a rewrite after a preallocation': [
    async (cache) => {
      for (const size of [0, 8]) await cache.change('f', { size });
      await cache.writeAt('f', 0, 'new');
    },
    () => 'new\0\0\0\0\0',
  ],
  'a save': [(cache) => cache.save('f', 'new'), () => 'new'],
  'a removal': [(cache) => cache.remove('f'), () => undefined],
};

const touch = (at) => fs.utimesSync(at('f'), LATER, LATER);

/** Changes one byte, and puts the mtime back. */
function patchUnseen(at, offset) {
  const { mtime } = fs.statSync(at('f'));
  const fd = fs.openSync(at('f'), 'r+');
  fs.writeSync(fd, '!', offset);
  fs.closeSync(fd);
  fs.utimesSync(at('f'), mtime, mtime);
}

function offlineEdit(base, edit, onServer, { isCached = true, isControllerDown = false } = {}) {
  let result;
  return World.run({ files: { f: base } }, async (world, cache) => {
    world.outside((at) => fs.utimesSync(at('f'), 1e9, 1e9));
    await (isCached ? cache.read('f') : cache.list(''));
    await cache.vfs.sync();
    await cache.goOffline();
    await edit(cache);
    await world.pause(5000);
    cache.kill();
    await cache.start();
    if (isControllerDown) await world.stopController();
    world.outside(onServer);
    if (isControllerDown) await world.startController();
    const conflicts = await cache.comeOnline();
    result = { conflicts: conflicts.length, server: world.snapshot(), cache: await cache.snapshot() };
  }).then(() => result);
}

for (const base of [text(20), text(700 * KiB)]) {
  for (const [name, [edit, expected]] of Object.entries(EDITS)) {
    t.test(`${name} of ${base.length} bytes is stale only if the content has changed`, async (t) => {
      const touched = await offlineEdit(base, edit, (at) => (fs.appendFileSync(at('f'), ''), touch(at)));
      t.equal(touched.conflicts, 0, 'a touch is no conflict');
      t.ok(touched.server.f === expected(base) && touched.cache.f === expected(base));
      for (const offset of [2, base.length - 1]) {
        const patched = await offlineEdit(base, edit, (at) => patchUnseen(at, offset));
        t.equal(patched.conflicts, 1, `a byte at ${offset} is one`);
        t.equal(patched.server.f[offset], '!');
      }
    });
  }
}

t.test('where the base is not cached, the times decide only for an append', async (t) => {
  const base = text(300 * KiB);
  const conflictsOf = async (name, onServer) =>
    (await offlineEdit(base, EDITS[name][0], onServer, { isCached: false, isControllerDown: true })).conflicts;
  const replaceWithLookalike = (at) => {
    fs.writeFileSync(at('new'), text(base.length));
    fs.utimesSync(at('new'), 1e9, 1e9);
    fs.renameSync(at('new'), at('f'));
  };
  for (const name of ['a removal', 'a rewrite', 'a patch'])
    t.equal(await conflictsOf(name, replaceWithLookalike), 1, name);
  t.equal(await conflictsOf('a removal', (at) => (patchUnseen(at, 9), fs.linkSync(at('f'), at('link')))), 1);
  t.equal(await conflictsOf('an append', (at) => fs.linkSync(at('f'), at('link'))), 0, 'which follows a link');
  t.equal(await conflictsOf('a removal', (at) => patchUnseen(at, 9)), 1);
  t.equal(await conflictsOf('a rewrite', (at) => patchUnseen(at, 9)), 1);
  t.equal(await conflictsOf('a patch', touch), 1);
  t.equal(await conflictsOf('an append', (at) => fs.renameSync(at('f'), at('f.1'))), 0, 'an append follows a rotation');
});

t.test('a write that the server has applied is part of the base of the next', (t) =>
  World.run({ files: { f: 'aaaa' } }, async (world, cache) => {
    await cache.read('f');
    await cache.writeAt('f', 0, 'b');
    await cache.vfs.sync();
    await cache.goOffline();
    await cache.writeAt('f', 0, 'c');
    world.outside((at) => fs.writeFileSync(at('f'), 'aaaa'));
    t.equal((await cache.comeOnline()).length, 1, 'so going back to the bytes before it is a change');
  }),
);

t.test('an edit of a file whose hard links a restore has split is a conflict', (t) =>
  World.run({ files: { c: 'base' } }, async (world, cache) => {
    await cache.link('c', 'd');
    await cache.snapshot();
    await cache.vfs.sync();
    await cache.goOffline();
    await cache.append('d', ' mine');
    await world.stopController();
    world.outside((at) => (fs.rmSync(at('d')), fs.copyFileSync(at('c'), at('d'))));
    world.outside((at) => (fs.rmSync(at('c')), fs.copyFileSync(at('d'), at('c'))));
    await world.startController({ acceptRoot: true });
    const [{ copyPath }] = await cache.comeOnline();
    t.same(world.snapshot(), { c: 'base', d: 'base', [copyPath]: 'base mine' });
  }),
);

t.test('many touched files cost one refusal', (t) => {
  const files = Object.fromEntries(Array.from({ length: 40 }, (_, index) => [`f${index}`, `file ${index}`]));
  return World.run({ files, delayMs: 50 }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    for (const name of Object.keys(files)) await cache.append(name, '+');
    world.outside((at) => Object.keys(files).forEach((name) => fs.utimesSync(at(name), LATER, LATER)));
    const startMs = world.time.now;
    t.same(await cache.comeOnline(), []);
    t.ok(world.time.now - startMs < 20 * 100, 'in under 20 round trips');
    t.equal(world.snapshot().f39, 'file 39+');
  });
});

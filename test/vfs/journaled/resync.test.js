import * as fs from 'node:fs';
import t from 'tap';
import { HEARTBEAT_MS } from '../../../dist/journal/control-tree.js';
import { World } from '../../simulation/world.js';
import { between, exactly } from '../../support/assertions.js';
import { manyFiles, plant } from '../../support/scratch.js';

const BIG = 'b'.repeat(1 << 20);

/** Bytes on the wire from reconnecting until everything has been read. */
async function costOfGap(files) {
  let bytes;
  await World.run({ files: manyFiles(files) }, async (world, cache) => {
    await cache.snapshot();
    cache.kill();
    for (let round = 0; round < 20; round++) {
      world.outside((at) => [0, 1, 2, 3, 4].forEach((index) => fs.writeFileSync(at(`d0/f${index}`), `round ${round}`)));
      await world.pause(10);
    }
    const before = cache.wire.bytes;
    await cache.start();
    t.strictSame(await cache.snapshot(), world.snapshot());
    bytes = cache.wire.bytes - before;
  });
  return bytes;
}

t.test('catching up costs bytes for each changed file, not for each cached file or each change', async (t) => {
  const [few, many] = [await costOfGap(50), await costOfGap(2000)];
  // The backing ids differ in length by a byte or two.
  t.ok(many < 1.02 * few, `${many} against ${few} bytes`);
  between(t, few, 1, 16 << 10, 'bytes on the wire');
});

t.test('the controller finds what changed while it was down', (t) =>
  World.run({ files: { same: BIG, edited: 'old', 'd/gone': '', 'd/moved': 'm' } }, async (world, cache) => {
    await cache.snapshot();
    world.killController();
    const at = (path) => `${world.export}/${path}`;
    const { atime, mtime } = fs.statSync(at('edited'));
    fs.writeFileSync(at('edited'), 'new');
    fs.utimesSync(at('edited'), atime, mtime);
    fs.unlinkSync(at('d/gone'));
    fs.renameSync(at('d'), at('e'));
    plant(world.export, { 'e/added': 'a' });
    await world.startController();
    const before = cache.wire.bytes;
    await cache.vfs.sync();
    t.strictSame(await cache.snapshot(), world.snapshot());
    between(t, cache.wire.bytes - before, 1, 32 << 10, 'bytes on the wire');
  }),
);

const FORGETTINGS = {
  'has been away too long': { controller: { maxAbsenceMs: 60_000 }, forget: (world) => world.pause(120_000) },
  'holds back too large a journal': { controller: { maxJournalBytes: 1 }, forget: (world) => world.pause(60_000) },
  'meets a controller that lost its state': {
    async forget(world) {
      world.killController();
      world.loseState();
      await world.startController();
    },
  },
  'meets a controller with an older copy of its state': {
    async forget(world, restore) {
      world.killController();
      restore();
      await world.startController();
    },
  },
};

for (const [name, { controller, forget }] of Object.entries(FORGETTINGS)) {
  const files = { 'd/big': BIG, 'd/changed': 'old', 'd/gone': '', 'd/mine': 'base', both: 'base' };
  t.test(`a cache that ${name} revalidates, and keeps its blocks and its work`, (t) =>
    World.run({ files, controller }, async (world, cache) => {
      world.killController();
      const restore = world.backUpState();
      await world.startController();
      await cache.vfs.sync();
      await cache.snapshot();
      const ino = await cache.ino('d/big');
      await cache.goOffline();
      await cache.append('d/mine', ' mine');
      await cache.append('both', ' mine');
      await cache.write('d/new', 'new');
      world.outside((at) => {
        fs.writeFileSync(at('d/changed'), 'new');
        fs.appendFileSync(at('both'), ' theirs');
        fs.unlinkSync(at('d/gone'));
      });
      await forget(world, restore);

      const lines = [];
      world.trace = (line) => lines.push(line);
      const before = cache.wire.bytes;
      t.match(await cache.comeOnline(), exactly([{ kind: 'both', path: 'both' }]));
      t.match(lines[0], /connected.*"replaying":false/);
      t.strictSame(await cache.snapshot(), world.snapshot());
      t.strictSame(Object.values(world.snapshot()), ['base theirs', 'base mine', '', BIG, 'new', 'base mine', 'new']);
      between(t, cache.wire.bytes - before, 1, 32 << 10, 'bytes on the wire, without the large file');
      t.equal(await cache.ino('d/big'), ino);

      world.outside((at) => fs.writeFileSync(at('d/big'), 'followed again'));
      await world.pause(100);
      t.equal(await cache.read('d/big'), 'followed again');
    }),
  );
}

t.test('a silent link is noticed within 10 s, and reconnection attempts are at most 5 s apart', (t) =>
  World.run({ files: { cold: 'cold' } }, async (world, cache) => {
    await cache.list('');
    await world.pause(60_000);
    t.equal(cache.vfs.status().state, 'online', 'an idle link is not taken for a silent one');
    cache.wire.silence();
    let startMs = world.time.now;
    await t.rejects(cache.read('cold'), { code: 'EIO' });
    between(t, world.time.now - startMs, HEARTBEAT_MS, 10_000, 'simulated ms until the read fails');
    startMs = world.time.now;
    await t.rejects(cache.read('cold'), { code: 'EIO' });
    t.equal(world.time.now, startMs, 'the next miss fails at once');

    const tries = [];
    const dial = cache.wire.dial.bind(cache.wire);
    cache.wire.dial = () => tries.push(world.time.now) && dial();
    await world.pause(60_000);
    cache.wire.cut();
    await world.pause(60_000);
    t.ok(tries.length >= 24 && tries.length < 40, `${tries.length} tries`);
    t.ok(tries.slice(1).every((at, index) => at - tries[index] <= 5000));
    cache.wire.up();
    await world.pause(5100);
    t.equal(await cache.read('cold'), 'cold');
  }),
);

t.test('a call that fails discards no staged bytes', (t) =>
  World.run({ files: { f: 'b'.repeat(512 << 10), 'd/x': '' } }, async (_, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await t.rejects(cache.remove('d'), { code: 'ENOTEMPTY' });
    t.ok((await cache.read('f')) === 'b'.repeat(512 << 10));
  }),
);

t.test('an edit deep in a folder that is then moved loses neither the edit nor the folder', (t) =>
  World.run({ files: { 'p/q/r/f': 'old', 'p/q/g': '' } }, async (world, cache) => {
    await cache.snapshot();
    world.outside((at) => {
      fs.renameSync(at('p/q/r/f'), at('p/q/r/new'));
      fs.renameSync(at('p/q'), at('p/moved'));
      fs.renameSync(at('p'), at('top'));
    });
    await cache.vfs.sync();
    t.strictSame(await cache.snapshot(), world.snapshot());
  }),
);

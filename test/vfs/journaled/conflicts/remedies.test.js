import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { World } from '../../../simulation/world.js';
import { between } from '../../../support/assertions.js';

function refusing(world, change, code, times = Infinity) {
  world.hooks.beforeChange = (name) => {
    if (name === change && times-- > 0) throw new FsError(code);
  };
}

const resolveFirst = ({ vfs }, keep) => vfs.parts.conflicts.resolve(vfs.parts.conflicts.list()[0].number, keep);

t.test('making the folder writable, or moving the file elsewhere, does not wait behind the refusal', (t) =>
  World.run({ files: { 'd/': '', 'ok/': '' } }, async (world, cache) => {
    refusing(world, 'create', 'EACCES', 1);
    await cache.write('d/x', 'mine');
    await world.pause(100);
    t.equal(cache.vfs.status().conflicts, 1, 'the creation was refused');
    await cache.change('d', { mode: 0o775 });
    await cache.rename('d/x', 'ok/x');
    await world.pause(100);
    t.equal(fs.statSync(`${world.export}/d`).mode & 0o777, 0o775);
    t.strictSame(world.snapshot(), { 'd/': '', 'ok/': '', 'ok/x': 'mine' });
    t.hasStrict(cache.vfs.status(), { conflicts: 0, pendingOps: 0 });
  }),
);

t.test('a smaller truncation replaces one that was refused', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    refusing(world, 'truncate', 'EFBIG', 1);
    await cache.change('f', { size: 2 ** 50 });
    await world.pause(100);
    t.equal(cache.vfs.status().conflicts, 1, 'the truncation was refused');
    await cache.write('f', 'small');
    await world.pause(100);
    t.strictSame(world.snapshot(), { f: 'small' });
  }),
);

t.test('discarding a refused folder spares a file that was moved out of it', (t) =>
  World.run({ files: { saved: 'old' } }, async (world, cache) => {
    await cache.list('');
    await cache.goOffline();
    await cache.mkdir('d');
    await cache.write('d/x', 'mine');
    await cache.write('d/y', 'to go');
    await cache.rename('d/x', 'saved');
    refusing(world, 'create', 'EACCES');
    await cache.comeOnline();
    t.strictSame(
      world.snapshot(),
      { saved: 'old' },
      'the file that is to be replaced stays while the creation is parked',
    );
    refusing(world, 'nothing');
    await resolveFirst(cache, 'theirs');
    await cache.vfs.sync();
    t.strictSame([world.snapshot(), await cache.snapshot()], Array(2).fill({ saved: 'mine' }));
  }),
);

t.test('discarded bytes do not outlive a resync', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.read('f');
    refusing(world, 'write', 'EACCES');
    await cache.writeAt('f', 0, 'mine');
    await cache.vfs.sync();
    await cache.goOffline();
    await resolveFirst(cache, 'theirs');
    world.killController();
    world.loseState();
    await world.startController();
    await cache.comeOnline();
    t.equal(await cache.read('f'), 'base');
  }),
);

t.test('a conflict copy keeps the links made here, and does not send its holes', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.list('');
    await cache.goOffline();
    await cache.append('f', ' mine');
    await cache.change('f', { size: 2 ** 33 });
    await cache.link('f', 'g');
    world.outside((at) => fs.appendFileSync(at('f'), ' theirs'));
    await cache.comeOnline();
    t.hasStrict(fs.statSync(`${world.export}/g`), { size: 2 ** 33, nlink: 2 });
    between(t, cache.wire.bytes, 1, 64 << 10, 'bytes on the wire');
  }),
);

t.test('the source of a parked conflict copy is not removed before the copy is made', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.list('');
    await cache.goOffline();
    await cache.append('f', ' mine');
    world.outside((at) => fs.appendFileSync(at('f'), ' theirs'));
    refusing(world, 'write', 'ENOSPC');
    t.ok(
      (await cache.comeOnline()).some(({ kind }) => kind === 'refused'),
      'the copy is parked',
    );
    await cache.remove('f');
    await world.pause(100);
    refusing(world, 'nothing');
    await cache.vfs.sync();
    t.strictSame(Object.values(world.snapshot()), ['base mine']);
  }),
);

t.test('an unlinked file keeps what was written to it, even if the removal is refused', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.read('f');
    const { ino } = cache.vfs.hold(await cache.ino('f'));
    await cache.goOffline();
    await cache.remove('f');
    await cache.vfs.write(ino, 0, Buffer.from('scratch'), {}, cache.caller);
    world.outside((at) => fs.appendFileSync(at('f'), '!'));
    await cache.comeOnline();
    t.strictSame([String(await cache.vfs.read(ino, 0, 99)), await cache.read('f')], ['scratch', 'base!']);
  }),
);

const LATER_WORK = {
  'a restored file that they edited since': [
    (cache) => cache.append('d/f', ' mine'),
    (at) => fs.rmSync(at('d/f')),
    'theirs',
    'd/f',
  ],
  'a restored folder that they added to': [
    (cache) => cache.write('d/g', 'mine'),
    (at) => fs.rmSync(at('d'), { recursive: true }),
    'theirs',
    'd/z',
  ],
  'a folder that was kept for their file': [
    (cache) => cache.remove('d/f').then(() => cache.remove('d')),
    (at) => fs.writeFileSync(at('d/n'), ''),
    'mine',
    'd/z',
  ],
};

for (const [name, [mine, theirs, keep, later]] of Object.entries(LATER_WORK)) {
  t.test(`resolving does not remove ${name}`, (t) =>
    World.run({ files: { 'd/f': 'base' } }, async (world, cache) => {
      await cache.snapshot();
      await cache.goOffline();
      await mine(cache);
      world.outside(theirs);
      await cache.comeOnline();
      world.outside((at) => fs.appendFileSync(at(later), 'later'));
      await cache.vfs.sync();
      const before = world.snapshot();
      await t.rejects(resolveFirst(cache, keep), { message: /by hand/ });
      await cache.vfs.sync();
      t.strictSame(world.snapshot(), before);
    }),
  );
}

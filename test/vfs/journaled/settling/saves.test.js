import * as fs from 'node:fs';
import t from 'tap';
import { KEEPS_ALL, reboot } from '../../../simulation/cuts.js';
import { World } from '../../../simulation/world.js';
import { acrossGap, filesOf, saveAt } from './gap.js';

const EDITS = {
  'an edit in place': (cache) => cache.write('f', 'mine'),
  'a save by rename': (cache) => cache.save('f', 'mine'),
  'a removal and a new file': (cache) => cache.remove('f').then(() => cache.write('f', 'mine')),
  async 'a backup and a new file'(cache) {
    await cache.rename('f', 'f~');
    await cache.write('f', 'mine');
    await cache.remove('f~');
  },
};

const THEIRS = {
  chmod: { theirs: (at) => fs.chmodSync(at('f'), 0o600), result: { f: 'mine' }, modes: { f: 0o600 } },
  removal: { theirs: (at) => fs.rmSync(at('f')), result: { f: 'mine' }, kinds: ['restored'] },
  rename: { theirs: (at) => fs.renameSync(at('f'), at('g')), result: { g: 'mine' } },
  touch: { theirs: (at) => fs.utimesSync(at('f'), 1, 1), result: { f: 'mine' } },
  'save of the old bytes': { theirs: (at) => saveAt(at('f'), 'base'), result: { f: 'mine' } },
  'save of the same edit': { theirs: (at) => saveAt(at('f'), 'mine'), result: { f: 'mine' } },
  'same edit in place': { theirs: (at) => fs.writeFileSync(at('f'), 'mine'), result: { f: 'mine' } },
  'save with a backup': {
    theirs: (at) => fs.renameSync(at('f'), at('f~')) ?? fs.writeFileSync(at('f'), 'theirs'),
    result: { f: 'theirs', 'f~': 'base', 'f.MINE': 'mine' },
    kinds: ['both'],
  },
};

for (const [edit, mine] of Object.entries(EDITS))
  for (const [change, expected] of Object.entries(THEIRS))
    acrossGap(`${edit} meets their ${change}`, { mine, ...expected });

const theirSave = (at) => saveAt(at('f'), 'theirs');

acrossGap('their save takes our chmod', {
  mine: (cache) => cache.change('f', { mode: 0o600 }),
  theirs: theirSave,
  result: { f: 'theirs' },
  modes: { f: 0o600 },
});
acrossGap('their save takes our rename', {
  mine: (cache) => cache.rename('f', 'g'),
  theirs: theirSave,
  result: { g: 'theirs' },
});
acrossGap('their save outlives our removal', {
  mine: (cache) => cache.remove('f'),
  theirs: theirSave,
  result: { f: 'theirs' },
  kinds: ['kept'],
});

acrossGap('a file that is moved out of a folder that they keep in use', {
  files: { 'd/a': 'base' },
  mine: (cache) => cache.rename('d/a', 'a').then(() => cache.remove('d')),
  theirs: (at) => saveAt(at('d/a'), 'theirs') ?? fs.writeFileSync(at('d/new'), 'new'),
  result: { a: 'theirs', 'd/': '', 'd/new': 'new' },
  kinds: ['kept'],
});

acrossGap('a rename over a file that they have removed is reported', {
  files: { a: '1', b: '2' },
  mine: (cache) => cache.rename('a', 'b'),
  theirs: (at) => fs.rmSync(at('b')),
  result: { b: '1' },
  kinds: ['restored'],
});

acrossGap('both sides give a file the same name, they after a save of its bytes', {
  mine: (cache) => cache.rename('f', 'g'),
  theirs: (at) => saveAt(at('f'), 'base') ?? fs.renameSync(at('f'), at('g')),
  result: { g: 'base' },
});

acrossGap('a new folder that is renamed here does not take their folder of its first name along', {
  files: {},
  mine: (cache) =>
    cache
      .mkdir('new')
      .then(() => cache.write('new/f', 'mine'))
      .then(() => cache.rename('new', 'ours')),
  theirs: (at) => fs.mkdirSync(at('new')) ?? fs.writeFileSync(at('new/f'), 'theirs'),
  result: { 'new/': '', 'new/f': 'theirs', 'ours/': '', 'ours/f': 'mine' },
});

function replaceFolder(at) {
  fs.renameSync(at('d'), at('old'));
  fs.mkdirSync(at('d'));
  fs.rmSync(at('old'), { recursive: true });
}

acrossGap('nor does a folder that is renamed here, and has to be put back', {
  files: { 'd/': '' },
  mine: (cache) => cache.rename('d', 'ours').then(() => cache.write('ours/f', 'mine')),
  theirs: (at) => replaceFolder(at) ?? fs.writeFileSync(at('d/g'), 'theirs'),
  result: { 'd/': '', 'd/g': 'theirs', 'ours/': '', 'ours/f': 'mine' },
  kinds: ['restored'],
});

acrossGap('a folder that is used and then removed here leaves their new folder of that name', {
  files: { 'd/': '', f: 'base' },
  mine: (cache) =>
    cache
      .rename('f', 'd/f')
      .then(() => cache.rename('d/f', 'g'))
      .then(() => cache.remove('d')),
  theirs: replaceFolder,
  result: { 'd/': '', g: 'base' },
});

acrossGap('a log that both sides rotate is kept once, even if theirs is a copy by then', {
  mine: (cache) => cache.rename('f', 'f.1').then(() => cache.write('f', 'mine')),
  theirs: (at) => saveAt(at('f'), 'base') ?? fs.renameSync(at('f'), at('f.1')) ?? fs.writeFileSync(at('f'), 'theirs'),
  result: { f: 'theirs', 'f.MINE': 'mine', 'f.1': 'base' },
  kinds: ['both'],
});

acrossGap('a rename that is undone takes no rights from the file that was to be moved', {
  files: { a: 'a', b: 'b' },
  mine: (cache) => cache.rename('a', 'b'),
  theirs: (at) => fs.chmodSync(at('b'), 0o600) ?? fs.renameSync(at('a'), at('c')),
  result: { b: 'b', c: 'a' },
  modes: { b: 0o600, c: 0o644 },
  kinds: ['undone'],
});

acrossGap('nor does it give our last mode to the file that was to be replaced', {
  files: { a: 'a', b: 'b' },
  mine: (cache) => cache.change('b', { mode: 0o666 }).then(() => cache.rename('a', 'b')),
  theirs: (at) => fs.chmodSync(at('b'), 0o600) ?? fs.renameSync(at('a'), at('c')),
  result: { b: 'b', c: 'a' },
  modes: { b: 0o600 },
  kinds: ['undone'],
  then: async (t, _, cache) => t.equal((await cache.stat('b')).mode & 0o777, 0o600),
});

acrossGap('both sides change a mode', {
  mine: (cache) => cache.change('f', { mode: 0o755 }),
  theirs: (at) => fs.chmodSync(at('f'), 0o600),
  result: { f: 'base' },
  modes: { f: 0o700 },
  kinds: ['undone'],
});

acrossGap('a save whose new file had been sent follows their rename', {
  look: (cache) =>
    cache
      .snapshot()
      .then(() => cache.write('f.tmp', 'mine'))
      .then(() => cache.vfs.sync()),
  mine: (cache) => cache.rename('f.tmp', 'f'),
  theirs: (at) => fs.renameSync(at('f'), at('g')),
  result: { g: 'mine' },
});

acrossGap('a folder that has been copied over itself takes our edit and our removal', {
  files: { 'd/a': '1', 'd/b': '2' },
  mine: (cache) => cache.append('d/a', '+').then(() => cache.remove('d/b')),
  theirs(at) {
    fs.cpSync(at('d'), at('e'), { recursive: true });
    fs.rmSync(at('d'), { recursive: true });
    fs.renameSync(at('e'), at('d'));
  },
  result: { 'd/': '', 'd/a': '1+' },
});

t.test('a file that ours is renamed over stays until ours has arrived', (t) =>
  World.run({ files: { a: 'a', b: 'b' } }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await cache.append('a', ' mine');
    await cache.rename('a', 'b');
    world.outside((at) => fs.appendFileSync(at('a'), ' theirs'));
    const seen = new Set();
    world.hooks.afterChange = () => seen.add(world.snapshot().b);
    await cache.comeOnline();
    t.strictSame([...seen], ['b', 'a mine']);
    t.strictSame(filesOf(world), { a: 'a theirs', b: 'a mine' });
  }),
);

t.test('a save that was shipped into a silent link is settled too', (t) =>
  World.run({ files: { f: 'base' } }, async (world, cache) => {
    await cache.snapshot();
    cache.wire.silence();
    await cache.save('f', 'mine');
    await world.pause(20_000);
    world.outside((at) => fs.renameSync(at('f'), at('g')));
    t.strictSame([await cache.comeOnline(), filesOf(world)], [[], { g: 'mine' }]);
  }),
);

t.test('a save that races with their chmod while connected takes it', (t) =>
  World.run({ files: { f: 'base' }, delayMs: 200 }, async (world, cache) => {
    await cache.snapshot();
    await cache.save('f', 'mine');
    world.outside((at) => fs.chmodSync(at('f'), 0o600));
    t.strictSame([await cache.vfs.sync(), filesOf(world)], [[], { f: 'mine' }]);
    t.equal(fs.statSync(`${world.export}/f`).mode & 0o777, 0o600);
  }),
);

t.test('two connected mounts begin the same log', (t) =>
  World.run({ caches: 2, delayMs: 50 }, async (world, a, b) => {
    await Promise.all([a.list(''), b.list('')]);
    await Promise.all([a.append('log', 'a\n'), b.append('log', 'b\n')]);
    t.strictSame([await a.vfs.sync(), await b.vfs.sync(), await a.vfs.sync()], [[], [], []]);
    t.strictSame([world.snapshot(), await a.snapshot(), await b.snapshot()], Array(3).fill({ log: 'a\nb\n' }));
  }),
);

for (const [target, kinds] of [
  ['theirs', ['both']],
  ['mine', []],
]) {
  t.test(`both sides point a symlink elsewhere, theirs to ${target}`, (t) =>
    World.run({}, async (world, cache) => {
      world.outside((at) => fs.symlinkSync('base', at('link')));
      await cache.snapshot();
      await cache.goOffline();
      await cache.vfs.create(await cache.entry('new'), { mode: 0o120777, target: 'mine' }, cache.caller);
      await cache.rename('new', 'link');
      world.outside((at) => fs.symlinkSync(target, at('other')) ?? fs.renameSync(at('other'), at('link')));
      const conflicts = await cache.comeOnline();
      t.strictSame(
        conflicts.map(({ kind }) => kind),
        kinds,
      );
      for (const { number } of conflicts) await cache.vfs.resolveConflict(number, 'theirs');
      await cache.vfs.sync();
      t.strictSame(
        [fs.readdirSync(world.export), await cache.list(''), fs.readlinkSync(`${world.export}/link`)],
        [['link'], ['link'], target],
      );
    }),
  );
}

const moveAside = (cache) => cache.rename('f', 'f-2025').then(() => cache.write('f', 'fresh'));
const theirAppend = (at) => fs.appendFileSync(at('f'), ' theirs');

acrossGap('a file that we have moved aside to start afresh is kept', {
  mine: moveAside,
  theirs: theirAppend,
  result: { f: 'base theirs', 'f-2025': 'base', 'f.MINE': 'fresh' },
  kinds: ['both'],
});
acrossGap('if it was not cached, that is reported', {
  look: (cache) => cache.list(''),
  mine: moveAside,
  theirs: theirAppend,
  result: { f: 'base theirs', 'f.MINE': 'fresh' },
  kinds: ['undone', 'both'],
});

acrossGap('a rename over a file does not overwrite that where they have moved it', {
  files: { a: '1', b: '2' },
  mine: (cache) => cache.rename('a', 'b'),
  theirs: (at) => fs.rmSync(at('a')) ?? fs.renameSync(at('b'), at('c')),
  result: { b: '1', c: '2' },
  kinds: ['undone', 'restored'],
});

t.test('their version has the name from the moment that ours has left it', (t) =>
  World.run({ files: { f: 'base' }, delayMs: 20 }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await cache.save('f', 'mine');
    world.outside((at) => fs.appendFileSync(at('f'), ' theirs'));
    cache.wire.up();
    while (cache.store.conflicts.count === 0) await world.pause(5);
    t.equal(await cache.read('f'), 'base theirs');
  }),
);

const swapIn = (cache) => cache.rename('f', 'h').then(() => cache.rename('g', 'f'));

acrossGap('their edit follows a file whose name we have given to an older one', {
  files: { f: 'base', g: 'other' },
  mine: swapIn,
  theirs: theirAppend,
  result: { f: 'other', h: 'base theirs' },
});

const writeAndSync = (pauseMs) => async (cache) => {
  await cache.snapshot();
  await cache.write('g', 'mine');
  await cache.vfs.sync();
  await cache.world.pause(pauseMs);
};

acrossGap('the same, if this mount wrote the older one', {
  look: writeAndSync(120_000),
  mine: swapIn,
  theirs: theirAppend,
  result: { f: 'mine', h: 'base theirs' },
});

acrossGap('a save that moves the file aside is one, though its new file was sent before the gap', {
  look: writeAndSync(0),
  mine: swapIn,
  theirs: theirAppend,
  result: { f: 'base theirs', 'f.MINE': 'mine', h: 'base' },
  kinds: ['both'],
});

t.test('a half-sent save of a database leaves no temporary file when it is set aside', (t) =>
  World.run({ files: { db: 'SQLite format 3\0' } }, async (world, cache) => {
    await cache.snapshot();
    await cache.write('db.tmp', 'SQLite format 3\0mine');
    await cache.vfs.sync();
    await cache.goOffline();
    await cache.rename('db.tmp', 'db');
    world.outside((at) => fs.writeFileSync(at('db-wal'), 'theirs'));
    await cache.comeOnline();
    t.strictSame(filesOf(world), { db: 'SQLite format 3\0', 'db-wal': 'theirs', 'db.MINE': 'SQLite format 3\0mine' });
    t.strictSame(await cache.snapshot(), world.snapshot());
  }),
);

acrossGap('an older file is no save either if it has to be put back', {
  files: { f: 'base', g: 'other' },
  mine: swapIn,
  theirs: (at) => theirAppend(at) ?? fs.rmSync(at('g')),
  result: { f: 'other', h: 'base theirs' },
  kinds: ['restored'],
});

acrossGap('a file that we have removed shows under the names that they gave it before they saved it unchanged', {
  files: { f: 'base', 'd/': '' },
  mine: (cache) => cache.remove('f'),
  theirs(at) {
    fs.renameSync(at('f'), at('g'));
    fs.linkSync(at('g'), at('d/h'));
    fs.writeFileSync(at('f'), 'base');
  },
  result: { g: 'base', 'd/': '', 'd/h': 'base' },
});

const WITH_LINKED_BACKUP = {
  'the same save': { theirs: (at) => saveAt(at('f'), 'mine'), result: { f: 'mine', g: 'base' } },
  'the same edit in place': { theirs: (at) => fs.writeFileSync(at('f'), 'mine'), result: { f: 'mine', g: 'base' } },
  'another save': { theirs: theirSave, result: { f: 'theirs', 'f.MINE': 'mine', g: 'base' }, kinds: ['both'] },
  'a removal': { theirs: (at) => fs.rmSync(at('f')), result: { f: 'mine', g: 'base' }, kinds: ['restored'] },
};

for (const [change, expected] of Object.entries(WITH_LINKED_BACKUP))
  acrossGap(`a save that keeps the old version by a hard link meets ${change}`, {
    mine: (cache) => cache.link('f', 'g').then(() => cache.save('f', 'mine')),
    ...expected,
  });

t.test('a save that is removed while it is being settled is not taken for changed on the server', (t) =>
  World.run({ files: { f: 'base' }, mayLosePower: true, delayMs: 50 }, async (world, cache) => {
    await cache.snapshot();
    await cache.write('g', 'one');
    await cache.vfs.sync();
    await cache.goOffline();
    await cache.append('g', ' two');
    await cache.rename('g', 'f');
    await reboot(world, KEEPS_ALL);
    cache.wire.up();
    await cache.vfs.context.link.connectNow();
    await world.pause(20);
    await cache.remove('f');
    t.strictSame([await cache.vfs.sync(), world.snapshot()], [[], {}]);
  }),
);

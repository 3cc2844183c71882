import * as fs from 'node:fs';
import { acrossGap, statOf } from './gap.js';

const FOREIGN_GROUP = 4321;
const editBoth = {
  mine: (cache) => cache.append('f', ' mine'),
  theirs: (at) => fs.appendFileSync(at('f'), ' theirs'),
  result: { f: 'base theirs', 'f.MINE': 'base mine' },
  kinds: ['both'],
};

acrossGap('a conflict copy is no more readable than their version', {
  ...editBoth,
  theirs: (at) => editBoth.theirs(at) ?? fs.chmodSync(at('f'), 0o600),
  modes: { 'f.MINE': 0o600 },
});

acrossGap('a conflict copy that cannot have its group does not open to another', {
  ...editBoth,
  before: (at) => fs.chownSync(at('f'), process.getuid(), FOREIGN_GROUP) ?? fs.chmodSync(at('f'), 0o660),
  modes: { 'f.MINE': 0o600 },
  then: (t, world) => t.not(statOf(world, 'f.MINE').gid, FOREIGN_GROUP),
});

acrossGap('private folders that are put back are private', {
  files: { 'a/b/f': 'base' },
  before: (at) => fs.chmodSync(at('a'), 0o700),
  mine: (cache) => cache.append('a/b/f', ' mine'),
  theirs: (at) => fs.rmSync(at('a'), { recursive: true }),
  result: { 'a/': '', 'a/b/': '', 'a/b/f': 'base mine' },
  modes: { 'a/': 0o700 },
  kinds: ['restored', 'restored', 'restored'],
});

acrossGap('a file that is put in the root for lack of a folder is private', {
  files: { 'secret/f': 'base' },
  before: (at) => fs.chmodSync(at('secret'), 0o700),
  async look(cache) {
    await cache.snapshot();
    cache.held = cache.vfs.hold(await cache.ino('secret/f')).ino;
    cache.world.outside((at) => fs.rmSync(at('secret'), { recursive: true }));
    await cache.vfs.sync();
  },
  mine: (cache) => cache.vfs.write(cache.held, 4, Buffer.from(' mine'), {}, cache.caller),
  theirs: () => {},
  result: { f: 'base mine' },
  modes: { f: 0o600 },
  kinds: ['restored'],
});

acrossGap('what we put in a private folder stays private when that merges with an open one', {
  files: {},
  async mine(cache) {
    await cache.create('d', 0o40700);
    await cache.mkdir('d/both');
    for (const path of ['d/mine', 'd/both/mine']) await cache.write(path, 'secret');
  },
  theirs: (at) => fs.mkdirSync(at('d/both'), { recursive: true }),
  result: { 'd/': '', 'd/both/': '', 'd/mine': 'secret', 'd/both/mine': 'secret' },
  modes: { 'd/': 0o755, 'd/both/': 0o755, 'd/mine': 0o600, 'd/both/mine': 0o600 },
});

acrossGap('our folder does not open theirs by merging with it', {
  files: {},
  mine: (cache) => cache.create('d', 0o40700).then(() => cache.change('d', { mode: 0o755 })),
  theirs: (at) => fs.mkdirSync(at('d'), 0o700),
  result: { 'd/': '' },
  modes: { 'd/': 0o700 },
});

const movedIntoPrivate = {
  files: { 'd/f': 'base', 'private/': '', 'public/': '' },
  before: (at) => fs.chmodSync(at('private'), 0o700),
  kinds: ['undone'],
};

acrossGap('a file keeps its privacy if its move into a private folder is undone', {
  ...movedIntoPrivate,
  mine: (cache) => cache.rename('d/f', 'private/f').then(() => cache.append('private/f', ' secret')),
  theirs: (at) => fs.renameSync(at('d/f'), at('public/f')),
  result: { 'd/': '', 'private/': '', 'public/': '', 'public/f': 'base secret' },
  modes: { 'public/f': 0o600 },
});

acrossGap('so does a folder', {
  ...movedIntoPrivate,
  mine: (cache) => cache.rename('d', 'private/d').then(() => cache.write('private/d/new', 'secret')),
  theirs: (at) => fs.renameSync(at('d'), at('public/d')),
  result: { 'private/': '', 'public/': '', 'public/d/': '', 'public/d/f': 'base', 'public/d/new': 'secret' },
  modes: { 'public/d/': 0o700 },
});

acrossGap('a merge keeps the privacy of our version', {
  ...editBoth,
  mine: (cache) => cache.change('f', { mode: 0o600 }).then(() => editBoth.mine(cache)),
  async then(t, world, { vfs }, [{ number }]) {
    const { token } = await vfs.parts.conflicts.mergeInputs(number);
    await vfs.parts.conflicts.finishMerge(number, token, Buffer.from('merged'));
    await vfs.sync();
    t.equal(statOf(world, 'f').mode & 0o777, 0o600);
  },
});

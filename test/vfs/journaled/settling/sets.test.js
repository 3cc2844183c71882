import * as fs from 'node:fs';
import t from 'tap';
import { World } from '../../../simulation/world.js';
import { exactly } from '../../../support/assertions.js';
import { plant } from '../../../support/scratch.js';
import { acrossGap, removeTree, saveAt } from './gap.js';

const HEADER = 'SQLite format 3\0'.padEnd(512);
const database = { files: { 'app.db': HEADER }, kinds: ['both'] };

acrossGap('our WAL does not land beside their database', {
  ...database,
  mine: (cache) => cache.write('app.db-wal', 'mine').then(() => cache.write('app.db-shm', 'index')),
  theirs: (at) => fs.appendFileSync(at('app.db'), 'theirs'),
  result: { 'app.db': `${HEADER}theirs`, 'app.MINE.db': HEADER, 'app.MINE.db-wal': 'mine', 'app.MINE.db-shm': 'index' },
});

acrossGap('our database does not land beside their WAL', {
  ...database,
  mine: (cache) => cache.append('app.db', 'mine'),
  theirs: (at) => fs.writeFileSync(at('app.db-wal'), 'theirs'),
  result: { 'app.db': HEADER, 'app.db-wal': 'theirs', 'app.MINE.db': `${HEADER}mine` },
});

acrossGap('our hot journal stays with our database', {
  ...database,
  mine: (cache) => cache.write('app.db-journal', 'mine'),
  theirs: (at) => saveAt(at('app.db'), `${HEADER}theirs`),
  result: { 'app.db': `${HEADER}theirs`, 'app.MINE.db': HEADER, 'app.MINE.db-journal': 'mine' },
});

acrossGap('a database that they have removed comes back with its WAL', {
  ...database,
  mine: (cache) => cache.write('app.db-wal', 'mine'),
  theirs: (at) => fs.rmSync(at('app.db')),
  result: { 'app.db': HEADER, 'app.db-wal': 'mine' },
  kinds: ['restored'],
  async then(t, world, cache, [{ number }]) {
    await cache.vfs.resolveConflict(number, 'theirs');
    await cache.vfs.sync();
    t.strictSame(world.snapshot(), {}, 'keeping theirs removes both');
  },
});

acrossGap('a touch of the database is no conflict for its WAL', {
  files: database.files,
  mine: (cache) => cache.write('app.db-wal', 'mine'),
  theirs: (at) => fs.utimesSync(at('app.db'), 1, 1),
  result: { 'app.db': HEADER, 'app.db-wal': 'mine' },
});

acrossGap('text files are no database, whatever their names', {
  files: { travel: 'plans', 'travel-journal': 'day 1' },
  mine: (cache) => cache.append('travel-journal', ', day 2'),
  theirs: (at) => fs.appendFileSync(at('travel'), '!'),
  result: { travel: 'plans!', 'travel-journal': 'day 1, day 2' },
});

acrossGap('a database that we have moved with its WAL does not take their pages along', {
  ...database,
  async mine(cache) {
    await cache.write('app.db-wal', 'mine');
    for (const suffix of ['', '-wal']) await cache.rename(`app.db${suffix}`, `new.db${suffix}`);
  },
  theirs: (at) => fs.appendFileSync(at('app.db'), 'theirs'),
  result: { 'app.db': `${HEADER}theirs`, 'new.db': HEADER, 'new.db-wal': 'mine' },
  kinds: ['restored'],
});

acrossGap('a WAL that they have written and moved shows their bytes after our move of its database is undone', {
  files: { 'app.db': HEADER, 'app.db-wal': 'base', 'd/': '' },
  mine: (cache) => cache.rename('app.db', 'new.db'),
  theirs: (at) => fs.appendFileSync(at('app.db-wal'), ' theirs') ?? fs.renameSync(at('app.db-wal'), at('d/moved')),
  result: { 'app.db': HEADER, 'd/': '', 'd/moved': 'base theirs' },
  kinds: ['undone'],
});

acrossGap('our move does not part their database from its WAL', {
  ...database,
  mine: (cache) => cache.rename('app.db', 'new.db'),
  theirs: (at) => fs.writeFileSync(at('app.db-wal'), 'theirs'),
  result: { 'app.db': HEADER, 'app.db-wal': 'theirs' },
  kinds: ['undone'],
});

acrossGap('our pages do not follow their database to a name that has a WAL', {
  ...database,
  mine: (cache) => cache.append('app.db', 'mine'),
  theirs: (at) => fs.renameSync(at('app.db'), at('new.db')) ?? fs.writeFileSync(at('new.db-wal'), 'theirs'),
  result: { 'new.MINE.db': `${HEADER}mine`, 'new.db': HEADER, 'new.db-wal': 'theirs' },
});

for (const [from, to] of [
  ['a', 'b'],
  ['b', 'a'],
]) {
  acrossGap(`a WAL that we have moved between two databases in conflict keeps our bytes, from ${from}`, {
    files: { a: HEADER, b: HEADER, [`${from}-wal`]: 'base' },
    async mine(cache) {
      await cache.append('a', 'mine');
      await cache.rename(`${from}-wal`, `${to}-wal`);
      await cache.append(`${to}-wal`, ' mine');
    },
    theirs: (at) => ['a', 'b'].forEach((name) => fs.appendFileSync(at(name), 'theirs')),
    result: {
      a: `${HEADER}theirs`,
      b: `${HEADER}theirs`,
      [`${from}-wal`]: 'base',
      'a.MINE': `${HEADER}mine`,
      'b.MINE': HEADER,
      [`${to}.MINE-wal`]: 'base mine',
    },
    kinds: ['both', 'both'],
  });
}

const REPOSITORY = {
  HEAD: 'main',
  'objects/': '',
  'objects/aa/': '',
  'objects/aa/1': 'old',
  'refs/': '',
  'refs/heads/': '',
  'refs/heads/main': '1',
};

acrossGap('commits on different branches are no conflict', {
  files: REPOSITORY,
  mine: (cache) => cache.write('objects/aa/2', 'mine').then(() => cache.write('refs/heads/mine', '2')),
  theirs: (at) => plant(at(''), { 'objects/aa/3': 'theirs' }) ?? saveAt(at('refs/heads/main'), '3'),
  result: {
    ...REPOSITORY,
    'objects/aa/2': 'mine',
    'objects/aa/3': 'theirs',
    'refs/heads/mine': '2',
    'refs/heads/main': '3',
  },
});

acrossGap('our gc does not remove objects while they have worked', {
  files: REPOSITORY,
  mine: (cache) => cache.remove('objects/aa/1').then(() => cache.remove('objects/aa')),
  theirs: (at) => fs.writeFileSync(at('refs/heads/theirs'), '1'),
  result: { ...REPOSITORY, 'refs/heads/theirs': '1' },
});

acrossGap('objects that their gc has removed come back while we have worked', {
  files: REPOSITORY,
  mine: (cache) => cache.write('refs/heads/mine', '1'),
  theirs: (at) => fs.rmSync(at('objects/aa'), { recursive: true }),
  result: { ...REPOSITORY, 'refs/heads/mine': '1' },
});

acrossGap('our branch does not hide the commit that they have packed', {
  files: REPOSITORY,
  mine: (cache) => cache.save('refs/heads/main', '2'),
  theirs: (at) => fs.writeFileSync(at('packed-refs'), '3 main') ?? fs.rmSync(at('refs/heads/main')),
  result: {
    HEAD: 'main',
    'objects/': '',
    'objects/aa/': '',
    'objects/aa/1': 'old',
    'refs/': '',
    'refs/heads/': '',
    'packed-refs': '3 main',
    'refs/heads/main.MINE': '2',
  },
  kinds: ['both'],
});

t.test('a rename that took effect as the controller died is not taken for their change', (t) =>
  World.run({ files: { ...REPOSITORY, index: '1' } }, async (world, cache) => {
    await cache.snapshot();
    world.hooks.afterChange = () => world.snapshot().index === '2' && world.killController();
    await cache.save('index', '2');
    await world.pause(100);
    t.notOk(world.isServing);
    world.hooks.afterChange = () => {};
    for (const [path, text] of [
      ['HEAD', 'other'],
      ['index', '3'],
    ])
      await cache.save(path, text);
    await world.startController();
    t.strictSame([await cache.vfs.sync(), world.snapshot()], [[], { ...REPOSITORY, HEAD: 'other', index: '3' }]);
  }),
);

const within = (folder, files) => ({
  [`${folder}/`]: '',
  ...Object.fromEntries(Object.entries(files).map(([path, content]) => [`${folder}/${path}`, content])),
});
const GIT = within('.git', { ...REPOSITORY, config: 'settings' });
const PROJECT = within('p', { ...GIT, source: 'text' });

for (const [what, changes] of Object.entries({
  commit: { 'objects/aa/3': 'theirs', 'refs/heads/main': '3' },
  'new branch': { 'refs/heads/theirs': '1' },
}))
  acrossGap(`a repository that we have removed stays whole for their ${what}`, {
    files: PROJECT,
    mine: (cache) => removeTree(cache, 'p'),
    theirs: (at) => plant(at('p/.git'), changes),
    result: within('p', { ...GIT, ...within('.git', changes) }),
    kinds: ['kept', 'kept'],
  });

acrossGap('a repository that we have removed goes if they have not used it', {
  files: PROJECT,
  mine: (cache) => removeTree(cache, 'p/.git'),
  theirs: (at) => fs.appendFileSync(at('p/source'), '!'),
  result: { 'p/': '', 'p/source': 'text!' },
});

for (const isDown of [false, true])
  acrossGap(`a repository that they have removed comes back whole for our commit, controller down: ${isDown}`, {
    files: PROJECT,
    isDown,
    mine: (cache) => cache.write('p/.git/objects/aa/2', 'mine').then(() => cache.save('p/.git/refs/heads/main', '2')),
    theirs: (at) => fs.rmSync(at('p/.git'), { recursive: true }),
    result: { ...PROJECT, 'p/.git/objects/aa/2': 'mine', 'p/.git/refs/heads/main': '2' },
    kinds: ['restored'],
  });

const PACKED = { HEAD: 'main', index: 'old', 'objects/': '', 'refs/': '', 'packed-refs': '1 main' };

acrossGap('its empty folders come back too, and keeping theirs removes it again', {
  files: within('p', within('.git', PACKED)),
  mine: (cache) => cache.save('p/.git/index', 'new'),
  theirs: (at) => fs.rmSync(at('p/.git'), { recursive: true }),
  result: within('p', within('.git', { ...PACKED, index: 'new' })),
  kinds: ['restored'],
  async then(t, world, cache, [{ number }]) {
    await cache.vfs.resolveConflict(number, 'theirs');
    await cache.vfs.sync();
    t.strictSame(world.snapshot(), { 'p/': '' });
  },
});

t.test('the removal of a repository waits for its refused copy', (t) =>
  World.run({ files: PROJECT }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await cache.write('p.tar', 'archive');
    await removeTree(cache, 'p');
    world.hooks.beforeChange = (call) => {
      if (call === 'write') throw Object.assign(new Error('full'), { code: 'ENOSPC' });
    };
    t.match(await cache.comeOnline(), [{ kind: 'refused' }]);
    t.has(world.snapshot(), PROJECT);
  }),
);

for (const [edited, linked] of ['ab', 'ba'])
  acrossGap(`a new link to a file beside a WAL is no move of a database, from ${edited}`, {
    files: { [edited]: 'text', [`${linked}-wal`]: 'other', f: 'base' },
    async mine(cache) {
      await cache.link(edited, linked);
      await cache.append(linked, '!');
      await cache.append('f', ' mine');
    },
    theirs: (at) => fs.utimesSync(at('f'), 1, 1),
    result: { a: 'text!', b: 'text!', [`${linked}-wal`]: 'other', f: 'base mine' },
  });

acrossGap('the removal of some of its files is not that of the repository', {
  files: REPOSITORY,
  mine: (cache) => cache.remove('HEAD'),
  theirs: (at) => fs.writeFileSync(at('refs/heads/theirs'), '1'),
  result: { ...Object.fromEntries(Object.entries(REPOSITORY).slice(1)), 'refs/heads/theirs': '1' },
});

const FRESH = { HEAD: 'fresh', 'objects/': '', 'refs/': '', shallow: '2' };

acrossGap('a repository that we have made again does not merge with the old one that they have used', {
  files: PROJECT,
  async mine(cache) {
    await removeTree(cache, 'p');
    for (const [path, text] of Object.entries(within('p', within('.git', FRESH))))
      await (path.endsWith('/') ? cache.mkdir(path.slice(0, -1)) : cache.write(path, text));
  },
  theirs: (at) => saveAt(at('p/.git/refs/heads/main'), '3'),
  result: within('p', { ...GIT, '.git/refs/heads/main': '3', ...within('.git.MINE', FRESH) }),
  kinds: ['both', 'kept'],
});

t.test('a restored repository is reported, though the conflicts are listed while it is being settled', (t) =>
  World.run({ files: PROJECT, delayMs: 5 }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await cache.save('p/.git/refs/heads/main', '2');
    world.outside((at) => fs.rmSync(at('p/.git'), { recursive: true }));
    const { after } = world.time;
    world.time.after = (delayMs, run) => after.call(world.time, delayMs, () => (cache.vfs.status(), run()));
    t.match(await cache.comeOnline(), exactly([{ kind: 'restored', path: 'p/.git' }]));
  }),
);

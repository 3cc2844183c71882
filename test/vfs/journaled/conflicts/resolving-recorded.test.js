/** Resolves conflicts whose facts are the ones that settling records. */
import * as fs from 'node:fs';
import t from 'tap';
import { mergeText } from '../../../../dist/admin/merge-text.js';
import { World } from '../../../simulation/world.js';
import { exactly } from '../../../support/assertions.js';
import { resolverOf, settled } from '../../../support/conflicts.js';
import { plant } from '../../../support/scratch.js';

/** Runs `mine` offline and `theirs` in the export, and gives `body` the first conflict. */
function test(name, { files, before = (cache) => cache.snapshot(), mine, theirs }, body) {
  t.test(name, (t) =>
    World.run({ files }, async (world, cache) => {
      await before(cache);
      await cache.vfs.sync();
      await cache.goOffline();
      await mine(cache);
      world.outside(theirs);
      const [conflict] = await cache.comeOnline();
      await body(t, cache, resolverOf(cache), conflict);
    }),
  );
}

const TWENTY = Object.fromEntries(Array.from({ length: 20 }, (_, index) => [`d/f${index}`, `file ${index}`]));

test(
  'a folder that was renamed onto a taken name is moved back with its files',
  {
    async before(cache) {
      await cache.mkdir('d');
      for (const [path, content] of Object.entries(TWENTY)) await cache.write(path, content);
    },
    mine: (cache) => cache.rename('d', 'n'),
    theirs: (at) => fs.writeFileSync(at('n'), 'theirs'),
  },
  async (t, cache, resolver, { number, cameFrom }) => {
    t.equal(cameFrom, 'd');
    await resolver.resolve(number, 'theirs');
    t.strictSame(await settled(cache), { 'd/': '', ...TWENTY, n: 'theirs' });
  },
);

const ADDED_TO_REMOVED = {
  files: { 'd/': '' },
  before: (cache) => cache.snapshot().then(() => cache.write('own', 'not in conflict')),
  mine: (cache) => cache.write('d/new', 'mine'),
  theirs: (at) => fs.rmdirSync(at('d')),
};
const FOLDER_AGAINST_FILE = {
  ...ADDED_TO_REMOVED,
  files: {},
  mine: (cache) => cache.mkdir('d').then(() => cache.write('d/new', 'mine')),
  theirs: (at) => fs.writeFileSync(at('d'), 'theirs'),
};
for (const [name, sides] of Object.entries({ restored: ADDED_TO_REMOVED, new: FOLDER_AGAINST_FILE })) {
  test(`a ${name} folder goes only with what was made in it`, sides, async (t, cache, resolver, conflict) => {
    const { number, path, copyPath = path } = conflict;
    await cache.rename('own', `${copyPath}/own`);
    await t.rejects(resolver.resolve(number, 'theirs'), /holds own, which is not in conflict/);
    await cache.rename(`${copyPath}/own`, 'own');
    t.match(await resolver.resolve(number, 'theirs'), exactly([{ path: 'd/new' }]));
    t.hasStrict(await settled(cache), { own: 'not in conflict' });
  });
}

test(
  'an append to an uncached file does not replace theirs without force',
  {
    files: { f: 'base'.repeat(100_000) },
    before: (cache) => cache.list(''),
    mine: (cache) => cache.append('f', 'mine'),
    theirs: (at) => fs.writeFileSync(at('f'), 'theirs'),
  },
  async (t, _, resolver, { number, partial }) => {
    t.ok(partial);
    await t.rejects(resolver.resolve(number, 'mine'), /partial.*--force/);
  },
);

for (const how of ['write', 'save']) {
  test(
    `a ${how} is merged from its base`,
    {
      files: { f: 'a\nb\nc\n' },
      mine: (cache) => cache[how]('f', 'A\nb\nc\n'),
      theirs: (at) => fs.writeFileSync(at('f'), 'a\nb\nC\n'),
    },
    async (t, cache, resolver, { number }) => {
      const { mine, base, theirs, token } = await resolver.mergeInputs(number);
      await resolver.finishMerge(number, token, mergeText(mine, base, theirs));
      t.strictSame(await settled(cache), { f: 'A\nb\nC\n' });
    },
  );
}

const DATABASE = 'SQLite format 3\0';
for (const [keep, result] of Object.entries({
  mine: { 'a.db': DATABASE, 'a.db-wal': 'my wal' },
  theirs: { 'a.db': `${DATABASE}theirs`, 'a.db-journal': 'their journal' },
})) {
  test(
    `a database is resolved with its journals, keeping ${keep}`,
    {
      files: { 'a.db': DATABASE },
      mine: (cache) => cache.write('a.db-wal', 'my wal'),
      theirs: (at) => plant(at(''), { 'a.db': `${DATABASE}theirs`, 'a.db-journal': 'their journal' }),
    },
    async (t, cache, resolver, { number }) => {
      await resolver.resolve(number, keep);
      t.strictSame([await settled(cache), resolver.list()], [result, []]);
    },
  );
}

t.test('the mount that made their version is named by its cache', (t) =>
  World.run({ files: { f: 'base' }, caches: 2 }, async (world, cache, other) => {
    await cache.snapshot();
    await cache.goOffline();
    await cache.write('f', 'mine');
    await other.write('f', 'theirs');
    await other.vfs.sync();
    const [{ mine, theirs }] = await cache.comeOnline();
    t.hasStrict(
      [mine, theirs],
      [{ size: 4 }, { size: 6, by: 'mount', cache: other.store.header.fields.uuid, host: 'b' }],
    );
  }),
);

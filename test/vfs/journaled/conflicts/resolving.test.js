import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { World } from '../../../simulation/world.js';
import { exactly } from '../../../support/assertions.js';
import { conflictOver, record, recordSet, resolverOf, settled } from '../../../support/conflicts.js';

const test = (name, files, body) =>
  t.test(name, (t) => World.run({ files }, (world, cache) => body(t, cache, resolverOf(cache), world)));

/** Asserts that the resolution is refused, and that it changes nothing. */
async function isRefused(t, cache, number, keep, message) {
  const before = await settled(cache);
  await t.rejects(resolverOf(cache).resolve(number, keep), { message });
  t.strictSame(await settled(cache), before, 'nothing has changed');
  t.match(resolverOf(cache).list(), exactly([{ number }]), 'it is still open');
  t.strictSame(resolverOf(cache).discarded.list(), []);
}

test('keeping both clears the conflict, and leaves both files', { f: 'theirs' }, async (t, cache, resolver) => {
  t.strictSame(await resolver.resolve(await conflictOver(cache, 'f', 'mine'), 'both'), []);
  t.strictSame([await settled(cache), resolver.list()], [{ f: 'theirs', 'f.mine': 'mine' }, []]);
});

test('a partial version replaces a whole one only by force', { f: 'theirs' }, async (t, cache, resolver) => {
  const number = await conflictOver(cache, 'f', '\0\0mine', { filledIn: 'some parts are zeros' });
  t.hasStrict(resolver.list()[0], { partial: true, mergeable: false });
  await isRefused(t, cache, number, 'mine', /mine is partial.*--force/);
  await resolver.resolve(number, 'mine', true);
  t.strictSame(await settled(cache), { f: '\0\0mine' });
});

test('only force lets go of what a refused write holds back', {}, async (t, cache, resolver, world) => {
  world.hooks.beforeChange = () => {
    throw new FsError('ENOSPC');
  };
  await cache.write('f', 'mine');
  const [{ number }] = await cache.vfs.sync();
  const released = t.capture(cache.vfs.parts.writeback, 'releaseHeld');
  await t.rejects(resolver.resolve(number, 'mine'), /still refuses/);
  t.strictSame(released.args(), []);
  await t.rejects(resolver.resolve(number, 'mine', true), /still refuses.*let go/);
  t.strictSame(released.args(), [[await cache.ino('f')]]);
});

test('the listing tells who, when and how large', { f: 'theirs', g: 'theirs' }, async (t, cache, resolver) => {
  const facts = { mine: { size: 1, timeMs: 2 }, theirs: { size: 3, timeMs: 4 } };
  await conflictOver(cache, 'f', 'mine', { facts });
  await conflictOver(cache, 'g', 'mine', { facts: { theirs: { ...facts.theirs, cache: 'uuid' } } });
  await cache.write('h', 'no facts');
  await conflictOver(cache, 'h', 'mine');
  await conflictOver(cache, 'f.mine', 'x', { facts: { mine: facts.mine } });
  const [byProgram, byMount, old, half] = resolver.list();
  t.hasStrict(byProgram, { mine: facts.mine, theirs: { ...facts.theirs, by: 'program' }, partial: false });
  t.hasStrict(byMount, { theirs: { by: 'mount', cache: 'uuid' } });
  t.strictSame([old.mine.size, old.theirs.size, old.theirs.by], [4, 8, undefined]);
  t.equal(half.theirs.size, 4, 'a side without facts is shown as it is now');
  await cache.remove('g.mine');
  t.strictSame([resolver.count(), resolver.list().length], [3, 3]);
});

/** The folder `from/d` is on the server, and was renamed onto `n`, which the server had taken. */
async function renamedFolder(cache) {
  await cache.mkdir('from/d');
  await cache.write('from/d/x', 'sent long ago');
  await cache.vfs.sync();
  await cache.rename('from/d', 'n.mine');
  return record(cache, { path: 'n', copy: 'n.mine', facts: { cameFrom: await cache.entry('from/d') } });
}
const RENAMED = { n: 'theirs', 'from/': '' };

test('keeping theirs only undoes a rename', RENAMED, async (t, cache, resolver) => {
  t.strictSame(await resolver.resolve(await renamedFolder(cache), 'theirs'), []);
  t.strictSame(await settled(cache), { ...RENAMED, 'from/d/': '', 'from/d/x': 'sent long ago' });
});

const OBSTACLES = {
  'from/d is taken': (cache) => cache.write('from/d', 'new'),
  'the folder that it came from is gone': (cache) => cache.remove('from'),
  'the folder that it came from is now inside it': (cache) => cache.rename('from', 'n.mine/from'),
};
for (const [why, obstruct] of Object.entries(OBSTACLES)) {
  test(`a rename is not undone if ${why}`, RENAMED, async (t, cache) => {
    const number = await renamedFolder(cache);
    await obstruct(cache);
    await isRefused(t, cache, number, 'theirs', new RegExp(`since ${why}: move it by hand, or use --keep both`));
  });
}

const LATER_FILES = {
  written: (cache, folder) => cache.write(`${folder}/sub/later`, 'later'),
  moved: (cache, folder) => cache.rename('own', `${folder}/sub/later`),
};
for (const [kind, folder] of Object.entries({ both: 'd.mine', restored: 'd' })) {
  for (const [how, add] of Object.entries(LATER_FILES)) {
    const files = kind === 'both' ? { d: 'theirs' } : {};
    test(
      `a ${kind} folder is not removed with a file that was ${how} there later`,
      files,
      async (t, cache, resolver) => {
        await cache.write('own', 'not in conflict');
        await cache.mkdir(folder);
        const made = [await cache.mkdir(`${folder}/sub`), await cache.create(`${folder}/sub/x`)];
        const number = await record(cache, { kind, path: 'd', copy: files.d && folder, facts: { made } });
        await add(cache, folder);
        await isRefused(t, cache, number, 'theirs', /holds later, which is not in conflict/);
        await cache.rename(`${folder}/sub/later`, 'own');
        await cache.vfs.sync();
        await cache.vfs.shared.pruner.prune({ all: true }, () => {});
        t.match(
          await resolver.resolve(number, 'theirs'),
          exactly([{ path: 'd/sub/x', side: 'mine' }]),
          'even if pruned',
        );
        t.strictSame(Object.keys(await settled(cache)), [...Object.keys(files), 'own']);
      },
    );
  }
}

test("another file under the copy's name is not removed", { f: 'theirs' }, async (t, cache, resolver) => {
  const number = await conflictOver(cache, 'f', 'mine');
  await cache.save('f.mine', 'merged by hand');
  await isRefused(t, cache, number, 'theirs', /no longer the file that was in conflict/);
  await resolver.resolve(number, 'mine');
  t.strictSame(await settled(cache), { f: 'merged by hand' });
});

test('a later link to a restored file stays, and so does one that was moved', {}, async (t, cache, resolver) => {
  await cache.write('f', 'mine');
  const number = await record(cache, { kind: 'restored', path: 'f' });
  await cache.rename('f', 'g');
  await isRefused(t, cache, number, 'theirs', /moved or replaced since/);
  await cache.link('g', 'f');
  await resolver.resolve(number, 'theirs');
  t.strictSame(await settled(cache), { g: 'mine' });
});

for (const keep of ['mine', 'theirs']) {
  test(`a copy that is a link to their file goes, keeping ${keep}`, { f: 'theirs' }, async (t, cache, resolver) => {
    await cache.link('f', 'f.mine');
    await resolver.resolve(await record(cache, { path: 'f', copy: 'f.mine' }), keep);
    t.strictSame(await settled(cache), { f: 'theirs' });
  });
}

const DATABASE = { db: 'their db', 'db-wal': 'their wal', 'db-shm': 'their shm' };

async function databaseSet(cache) {
  await cache.write('mine', 'my db');
  await cache.write('mine-wal', 'my wal');
  await cache.vfs.sync();
  return recordSet(cache, { 'db-wal': 'mine-wal', db: 'mine', 'db-shm': '' });
}

test("a database never stands beside the other side's journals", DATABASE, async (t, cache, resolver, world) => {
  const number = await databaseSet(cache);
  world.outside((at) => fs.writeFileSync(at('db-journal'), 'their later journal'));
  await cache.vfs.sync();
  const owners = new Set();
  world.hooks.afterChange = () => {
    const files = Object.entries(world.snapshot()).filter(([name]) => name.startsWith('db'));
    owners.add([...new Set(files.map(([, content]) => content.split(' ')[0]))].join());
  };
  t.equal((await resolver.resolve(number, 'mine')).length, 4);
  t.strictSame(await settled(cache), { db: 'my db', 'db-wal': 'my wal' });
  t.strictSame([...owners], ['their', 'my']);

  for (const version of resolver.discarded.list()) await resolver.discarded.restore(version.number);
  const restored = Object.keys(await settled(cache)).map((name) => name.replace(/conflict-restored-\d+-\d+/, 'OLD'));
  t.strictSame(restored, ['db', 'db-wal', 'db.OLD', 'db.OLD-journal', 'db.OLD-shm', 'db.OLD-wal'], 'nor once restored');
});

test('a database copy whose WAL was checkpointed still replaces theirs', DATABASE, async (t, cache, resolver) => {
  const number = await databaseSet(cache);
  await cache.remove('mine-wal');
  await resolver.resolve(number, 'mine');
  t.strictSame(await settled(cache), { db: 'my db' });
});

test('a WAL is not put in place without its database', DATABASE, async (t, cache, resolver) => {
  const number = await databaseSet(cache);
  await cache.remove('mine');
  await t.rejects(resolver.resolve(number, 'mine', true), /mine is gone/);
  await resolver.resolve(number, 'theirs');
  t.strictSame(await settled(cache), DATABASE);
});

test(
  'only a database takes files named like journals with it',
  { f: '1', 'f-wal': '2', g: '3', 'g-wal': '4' },
  async (t, cache, resolver) => {
    const facts = { mine: { size: 1, timeMs: 1 } };
    await resolver.resolve(await conflictOver(cache, 'f', 'text', { facts }), 'mine');
    await resolver.resolve(await conflictOver(cache, 'g', 'SQLite format 3\0', { facts }), 'mine');
    t.strictSame(await settled(cache), { f: 'text', 'f-wal': '2', g: 'SQLite format 3\0' });
  },
);

const REPOSITORY = { index: 'theirs', 'refs/': '', 'refs/gone': 'theirs', 'refs/main': 'theirs' };

async function repositorySet(cache) {
  for (const path of ['index.mine', 'refs/main.mine']) await cache.write(path, 'mine');
  return recordSet(cache, { 'refs/gone': '', index: 'index.mine', 'refs/main': 'refs/main.mine' });
}

for (const [keep, result] of Object.entries({
  mine: { index: 'mine', 'refs/': '', 'refs/main': 'mine' },
  theirs: REPOSITORY,
})) {
  test(`a set in several folders is resolved as one, keeping ${keep}`, REPOSITORY, async (t, cache, resolver) => {
    const number = await repositorySet(cache);
    t.match(
      resolver.list()[0].members,
      exactly([{ path: 'refs/gone' }, { copyPath: 'index.mine' }, { path: 'refs/main' }]),
    );
    await resolver.resolve(number, keep);
    t.strictSame([await settled(cache), resolver.list()], [result, []]);
  });
}

test('one member that cannot be resolved keeps the whole set as it is', REPOSITORY, async (t, cache, _, world) => {
  const number = await repositorySet(cache);
  await cache.vfs.sync();
  world.outside((at) => {
    fs.appendFileSync(at('refs/main.mine'), ' and theirs');
    fs.rmSync(at('refs/main'));
    fs.mkdirSync(at('refs/main'));
  });
  await isRefused(t, cache, number, 'mine', /main is a folder/);
  await isRefused(t, cache, number, 'theirs', /someone else may have changed main.mine/);
});

test('a set is open while it has a copy, or if it never had one', REPOSITORY, async (t, cache, resolver) => {
  const number = await repositorySet(cache);
  await cache.remove('index.mine');
  await isRefused(t, cache, number, 'mine', /index.mine is gone: add --force/);
  await cache.remove('refs/main.mine');
  t.equal(resolver.count(), 0);
  const removals = await recordSet(cache, { 'refs/gone': '', index: '' });
  t.equal(resolver.count(), 1);
  await resolver.resolve(removals, 'mine');
  t.strictSame(await settled(cache), { 'refs/': '', 'refs/main': 'theirs' });
});

t.test('many conflicts are resolved in few round trips, and one that fails does not stop the rest', (t) => {
  const names = Array.from({ length: 100 }, (_, index) => `f${index}`);
  const files = Object.fromEntries(names.map((name) => [name, 'theirs']));
  return World.run({ files, delayMs: 45 }, async (world, cache) => {
    await cache.list('');
    const numbers = [];
    for (const path of names) {
      await cache.write(`${path}.mine`, 'mine');
      numbers.push(await record(cache, { path, copy: `${path}.mine`, filledIn: path === 'f1' ? 'zeros' : '' }));
    }
    await cache.vfs.sync();
    const clock = world.time.clock(cache.life);
    const startMs = clock.now();
    const resolutions = await resolverOf(cache).resolveAll([...numbers, 9999], 'mine', false);
    t.ok(clock.now() - startMs < 10 * 90, `it took ${clock.now() - startMs} ms`);
    t.match(
      resolutions.filter(({ error }) => error),
      exactly([{ number: numbers[1], error: { message: /partial/ } }]),
    );
    t.equal(Object.values(await settled(cache)).filter((content) => content === 'theirs').length, 1);
  });
});

test(
  'a merge takes the name and their mode, unless a version has changed',
  { f: 'theirs' },
  async (t, cache, resolver, world) => {
    world.outside((at) => fs.chmodSync(at('f'), 0o750));
    const number = await conflictOver(cache, 'f', 'mine', { base: 'base' });
    t.ok(resolver.list()[0].mergeable);
    const stale = await resolver.mergeInputs(number);
    t.strictSame([stale.base, stale.mine, stale.theirs].map(String), ['base', 'mine', 'theirs']);
    world.outside((at) => fs.writeFileSync(at('f'), 'THEIRS'));
    await cache.vfs.sync();
    await t.rejects(resolver.finishMerge(number, stale.token, Buffer.from('merged')), /changed during the merge/);
    t.strictSame(await settled(cache), { f: 'THEIRS', 'f.mine': 'mine' });

    const discards = await resolver.finishMerge(
      number,
      (await resolver.mergeInputs(number)).token,
      Buffer.from('merged'),
    );
    t.match(
      discards,
      exactly([
        { side: 'mine', number: 1 },
        { side: 'theirs', number: 2 },
      ]),
    );
    t.strictSame([await settled(cache), resolver.list()], [{ f: 'merged' }, []]);
    t.equal(fs.statSync(`${world.export}/f`).mode & 0o7777, 0o750);
    t.notOk(cache.store.versions.hasBase(number), 'the base goes with the conflict');
  },
);

test(
  'without a whole version or a sound base there is no merge',
  { f: '', g: '', h: '' },
  async (t, cache, resolver) => {
    const refuses = async (path, more, why) =>
      t.rejects(resolver.mergeInputs(await conflictOver(cache, path, 'x', more)), why);
    await refuses('f', {}, /began with is not in the cache/);
    await refuses('g', { base: '', filledIn: 'zeros' }, /mine is partial/);
    const number = await conflictOver(cache, 'h', 'x', { base: 'base' });
    cache.store.database.prepare(`UPDATE version_pieces SET data = CAST('bose' AS BLOB)`).run();
    await t.rejects(resolver.mergeInputs(number), /damaged/);
  },
);

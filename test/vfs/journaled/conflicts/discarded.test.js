import * as fs from 'node:fs';
import t from 'tap';
import { S_IFLNK } from '../../../../dist/base/attributes.js';
import { FsError } from '../../../../dist/base/errors.js';
import { World } from '../../../simulation/world.js';
import { exactly } from '../../../support/assertions.js';
import { conflictOver, record, resolverOf, settled } from '../../../support/conflicts.js';

const MiB = 1 << 20;
const DAY_MS = 86_400_000;

const test = (name, options, body) =>
  t.test(name, (t) => World.run(options, (world, cache) => body(t, cache, resolverOf(cache), world)));
const capped = (mebibytes, files) => ({ files, settings: { limit: { bytes: mebibytes * MiB } } });
const keptPaths = (cache) =>
  resolverOf(cache)
    .discarded.list()
    .map(({ path }) => path);
const modeAt = (world, path) => fs.lstatSync(`${world.export}/${path}`).mode & 0o7777;

async function discardTheirs(cache, path) {
  const [discard] = await resolverOf(cache).resolve(await conflictOver(cache, path, 'mine'), 'mine');
  await cache.vfs.sync();
  return discard;
}

const LARGE = `${'theirs'.repeat(50_000)}${'\0'.repeat(400_000)}`;

test(
  'their uncached version is fetched, outlives the mount, and comes back',
  { files: { 'f.txt': LARGE } },
  async (t, cache, _, world) => {
    world.outside((at) => fs.chmodSync(at('f.txt'), 0o440));
    const { number } = await discardTheirs(cache, 'f.txt');
    cache.kill();
    await cache.start();
    const { discarded } = resolverOf(cache);
    t.match(discarded.list(), exactly([{ number, path: 'f.txt', side: 'theirs', size: LARGE.length }]));
    const beside = await discarded.restore(number);
    t.match(beside, /^f\.conflict-restored-.*\.txt$/);
    t.strictSame(await settled(cache), { [beside]: LARGE, 'f.txt': 'mine' });
    t.equal(modeAt(world, beside), 0o440);
    await cache.remove('f.txt');
    t.equal(await discarded.restore(number), 'f.txt', 'a free name is taken');
    await t.rejects(discarded.restore(99), /no discarded version 99/);
  },
);

test(
  'a change to the version that goes, made while it is being kept, is kept too',
  { files: { f: LARGE } },
  async (t, cache, resolver) => {
    const number = await conflictOver(cache, 'f', 'mine');
    const resolving = resolver.resolve(number, 'mine');
    await cache.world.pause(1);
    await cache.append('f', 'later');
    const [discard] = await resolving;
    t.strictSame(keptPaths(cache), ['f']);
    t.ok((await cache.read(await resolver.discarded.restore(discard.number))) === `${LARGE}later`);
  },
);

test('offline, an uncached version goes only by force', { files: { f: LARGE } }, async (t, cache, resolver) => {
  await cache.list('');
  const number = await conflictOver(cache, 'f', 'mine');
  await cache.goOffline();
  await t.rejects(resolver.resolve(number, 'mine'), /f cannot be fetched.*offline.*--force/);
  t.strictSame(await cache.list(''), ['f', 'f.mine']);
  t.match(await resolver.resolve(number, 'mine', true), exactly([{ path: 'f', whyNotKept: /offline/ }]));
  t.strictSame([await cache.list(''), keptPaths(cache)], [['f'], []]);
});

test(
  'a folder comes back with its modes and symlinks',
  { files: { d: 'theirs' } },
  async (t, cache, resolver, world) => {
    await cache.mkdir('d.mine');
    await cache.change('d.mine', { mode: 0o700 });
    await cache.write('d.mine/x', 'secret');
    await cache.vfs.create(await cache.entry('d.mine/link'), { mode: S_IFLNK | 0o777, target: 'x' }, cache.caller);
    const paths = [];
    for (const { number } of await resolver.resolve(await record(cache, { path: 'd', copy: 'd.mine' }), 'theirs'))
      paths.push(await resolver.discarded.restore(number));
    await cache.vfs.sync();
    const [folder] = paths[0].split('/');
    t.strictSame(paths.sort(), [`${folder}/link`, `${folder}/x`]);
    t.strictSame([modeAt(world, folder), modeAt(world, `${folder}/x`)], [0o700, 0o644]);
    t.equal(fs.readFileSync(`${world.export}/${folder}/link`, 'utf8'), 'secret');
  },
);

test(
  'a version is private if its folder no longer is',
  { files: { 'd/f': 'secret' } },
  async (t, cache, resolver, world) => {
    await cache.change('d', { mode: 0o700 });
    const { number } = await discardTheirs(cache, 'd/f');
    await cache.change('d', { mode: 0o755 });
    const path = await resolver.discarded.restore(number);
    await cache.vfs.sync();
    t.equal(modeAt(world, path), 0o600);
  },
);

t.test("a version does not give its group's rights to another group", { skip: process.getuid() !== 0 }, (t) =>
  World.run({ files: { f: 'secret' } }, async (world, cache) => {
    world.outside((at) => fs.chownSync(at('f'), 0, 4242) ?? fs.chmodSync(at('f'), 0o660));
    const { number } = await discardTheirs(cache, 'f');
    const path = await resolverOf(cache).discarded.restore(number);
    await cache.vfs.sync();
    t.equal(modeAt(world, path), 0o600);
  }),
);

test(
  'refused work can be got back, and cannot be cleared by keeping both',
  { files: { f: LARGE } },
  async (t, cache, resolver, world) => {
    world.hooks.beforeChange = () => {
      throw new FsError('EACCES');
    };
    await cache.append('f', 'mine');
    await cache.mkdir('d');
    await cache.write('d/x', 'mine');
    const [edit, folder] = await cache.vfs.sync();
    await t.rejects(resolver.resolve(folder.number, 'both'), /the server does not have this work/);
    await cache.goOffline();
    for (const { number } of [edit, folder]) await resolver.resolve(number, 'theirs');
    world.hooks.beforeChange = () => {};
    await cache.comeOnline();
    t.match(
      resolver.discarded.list(),
      exactly([
        { path: 'f', partial: true },
        { path: 'd/x', partial: false },
      ]),
    );
    const partial = await resolver.discarded.restore(1);
    await resolver.discarded.restore(2);
    const files = await settled(cache);
    t.ok(files.f === LARGE && files[partial].endsWith('\0mine'));
    t.equal(files['d/x'], 'mine');
  },
);

test('a version is dropped after 30 days', { files: { f: 'theirs' } }, async (t, cache, _, world) => {
  await discardTheirs(cache, 'f');
  const after = async (days) => {
    cache.kill();
    await world.stopController();
    await world.pause(days * DAY_MS);
    await world.startController();
    await cache.start();
    await cache.vfs.sync();
    return [keptPaths(cache), cache.store.versions.bytes];
  };
  t.strictSame(await after(29.9), [['f'], 6]);
  t.strictSame(await after(0.2), [[], 0]);
});

const [A, B] = ['a', 'b'].map((letter) => letter.repeat(MiB));

test(
  'clean bytes and passing writes do not push versions out',
  capped(4, { a: A, b: B, big: A.repeat(6) }),
  async (t, cache) => {
    for (const path of ['a', 'b']) await discardTheirs(cache, path);
    await cache.read('big');
    for (let offset = 0; offset < 6 * MiB; offset += MiB / 8) await cache.writeAt('new', offset, A.slice(0, MiB / 8));
    await cache.vfs.sync();
    t.strictSame(keptPaths(cache), ['a', 'b']);
    t.ok(cache.vfs.shared.evictor.usedBytes <= 4 * MiB, 'they count in the cap');
  },
);

for (const [why, block] of Object.entries({
  offline: (cache) => cache.goOffline(),
  refused: ({ world }) =>
    (world.hooks.beforeChange = () => {
      throw new FsError('ENOSPC');
    }),
})) {
  test(
    `unsent work pushes out the base and then the oldest, rather than fail: ${why}`,
    capped(4, { a: A, b: B, c: '' }),
    async (t, cache) => {
      for (const path of ['a', 'b']) await discardTheirs(cache, path);
      const number = await conflictOver(cache, 'c', 'mine', { base: A.slice(MiB / 2) });
      await cache.list('');
      await block(cache);
      const states = new Set();
      for (let written = 0; written < 3.25 * MiB; written += MiB / 16) {
        await cache.append('new', A.slice(0, MiB / 16));
        states.add([cache.store.versions.hasBase(number) ? 'base' : [], keptPaths(cache)].flat().join());
      }
      t.strictSame([...states], ['base,a,b', 'a,b', 'b', '']);
    },
  );
}

test(
  'a version that cannot fit is reported, and costs no other its place',
  capped(4, { a: A, big: B.repeat(5), large: B.repeat(3) }),
  async (t, cache) => {
    await discardTheirs(cache, 'a');
    t.match(await discardTheirs(cache, 'big'), { whyNotKept: /does not fit/ });
    t.strictSame([await cache.read('big'), keptPaths(cache)], ['mine', ['a']]);
    await discardTheirs(cache, 'large');
    t.strictSame(keptPaths(cache), ['large'], 'one that can fit replaces the oldest');
  },
);

test(
  'offline, a version of more than half the cap is kept',
  capped(4, { f: A.repeat(3) }),
  async (t, cache, resolver) => {
    const number = await conflictOver(cache, 'f', 'mine');
    await cache.read('f');
    await cache.goOffline();
    t.match(await resolver.resolve(number, 'mine'), exactly([{ number: 1 }]));
  },
);

test(
  'prune drops versions only when told to by age, size or --all',
  { files: { a: A, 'd/b': B, c: A, e: B } },
  async (t, cache, _, world) => {
    const prune = async (request) => (await cache.vfs.shared.pruner.prune(request, () => {})).discarded;
    await discardTheirs(cache, 'a');
    await world.pause(60_000);
    for (const path of ['d/b', 'c', 'e']) await discardTheirs(cache, path);
    t.strictSame(await prune({}), { dropped: 0, spared: 4 });
    t.strictSame(await prune({ all: true, dryRun: true }), { dropped: 4, spared: 0 });
    t.strictSame(await prune({ olderThanMs: 30_000 }), { dropped: 1, spared: 3 });
    t.strictSame(await prune({ all: true, path: 'd' }), { dropped: 1, spared: 0 });
    await prune({ maxBytes: 2 * MiB });
    t.strictSame([keptPaths(cache), cache.store.versions.bytes], [['e'], MiB]);
  },
);

test(
  'a damaged version is never restored, and check drops it',
  { files: { f: A, g: 'sound' } },
  async (t, cache, resolver) => {
    for (const path of ['f', 'g']) await discardTheirs(cache, path);
    cache.store.database.prepare('UPDATE version_pieces SET crc = crc + 1 WHERE start > 0').run();
    await t.rejects(resolver.discarded.restore(1), /version of f is damaged/);
    t.strictSame(await settled(cache), { f: 'mine', g: 'mine' });
    t.strictSame([resolver.checkVersions(), keptPaths(cache)], [1, ['g']]);
  },
);

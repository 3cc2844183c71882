/**
 * One seed picks what an offline mount and the server each do to the same files. Once the mount is back, the export must be
 * what the model says. Some invariants are checked without the model too, since it could share a fault.
 */
import { deepStrictEqual, ok } from 'node:assert';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { CacheUser, outsider } from '../simulation/actions.js';
import { Random } from '../simulation/random.js';
import { World } from '../simulation/world.js';
import { merge, MINE } from './merge.js';
import { makeBase, pathOf, PROGRAM_NAMES, runProgram, User } from './programs.js';

const MARK = /\.conflict-a-\d{8}-\d{6}(-\d+)?/;
const MAX_PROGRAMS = 4;

/** The model puts the mark of a conflict copy at the end of the name, but before the suffix of a WAL. */
const plainPath = (path) =>
  path
    .split('/')
    .map((name) => (MARK.test(name) ? name.replace(MARK, '').replace(/(-wal)?$/, `${MINE}$1`) : name))
    .join('/');

const line = (path, { mode, content }) => `${path} ${mode.toString(8)} ${JSON.stringify(content ?? null)}`;

/** The export, by path. */
function readExport(world) {
  return Object.entries(world.snapshot()).map(([path, content]) => ({
    path: path.replace(/\/$/, ''),
    mode: fs.statSync(join(world.export, path)).mode & 0o777,
    content: path.endsWith('/') ? undefined : content,
  }));
}

function programOnServer(root) {
  const create = (path, mode) => {
    fs.writeFileSync(join(root, path), '');
    fs.chmodSync(join(root, path), mode & 0o777);
  };
  return { ...outsider(root), create };
}

function checkInvariants(files, conflicts, { base, ours, theirs, written }) {
  const contentsOf = (tree) => [...tree.values()].flatMap(({ content }) => content ?? []);
  const present = new Set(files.map(({ content }) => content));
  const old = new Set(contentsOf(base));
  const lost = [...contentsOf(ours), ...contentsOf(theirs)].filter(
    (content) => !old.has(content) && !present.has(content),
  );
  deepStrictEqual(lost, [], 'a version has vanished');
  const paths = new Set(files.map(({ path }) => path));
  for (const { kind, path, members } of conflicts)
    ok(kind !== 'both' || members || paths.has(path), `${path} has a conflict copy, and no version under its own name`);
  for (const { path, mode, content } of files.filter((file) => file.content !== undefined)) {
    ok(written.has(content), `nobody wrote the bytes of ${path}`);
    const versions = [...ours.values(), ...theirs.values()].filter((file) => file.content === content);
    // One side's edit takes the other side's chmod.
    const isOpened = (bit) =>
      [...ours.values(), ...theirs.values()].some(({ id, mode }) => mode & bit & ~(base.get(id)?.mode ?? 0));
    for (const bit of [0o040, 0o004])
      ok(
        !(mode & bit) || versions.some((file) => file.mode & bit) || isOpened(bit),
        `${path} has become more readable`,
      );
    if (MARK.test(path.split('/').at(-1)) && !path.endsWith('-wal'))
      ok(
        conflicts.some(({ copyPath }) => copyPath === path),
        `${path} has not been reported`,
      );
  }
}

function checkModel(files, conflicts, expected) {
  deepStrictEqual(
    files.map((file) => line(plainPath(file.path), file)).sort(),
    [...expected.tree.values()].map((object) => line(pathOf(expected.tree, object), object)).sort(),
    'the export differs from the model',
  );
  const summary = (all) => ({ any: all.length > 0, copies: all.filter(({ kind }) => kind === 'both').length });
  deepStrictEqual(summary(conflicts), summary(expected.conflicts), 'the conflicts differ from the model');
}

/** Resolves every conflict at random. A resolution may refuse, and must leave alone what its conflict does not name. */
async function checkResolutions(world, cache, random) {
  const { conflicts } = cache.vfs.parts;
  for (const { number } of conflicts.list()) {
    const conflict = conflicts.list().find((each) => each.number === number);
    if (!conflict) continue;
    const before = readExport(world);
    const keep = random.pick(['mine', 'theirs']);
    world.trace(`keep ${keep} of ${JSON.stringify(conflict)}`);
    await cache.vfs.resolveConflict(number, keep).catch((error) => ok(error.code, error.stack));
    await cache.vfs.sync();
    const after = readExport(world).map((file) => line(file.path, file));
    const isNamed = ({ path }) =>
      [conflict.path, conflict.copyPath].some(
        (named) => named && (path === named || path === `${named}-wal` || path.startsWith(`${named}/`)),
      );
    const touched = before.filter((file) => !isNamed(file) && !after.includes(line(file.path, file)));
    deepStrictEqual(touched, [], 'a resolution has touched what was not in conflict');
    deepStrictEqual(await cache.snapshot(), world.snapshot(), 'the mount differs from the server after a resolution');
  }
}

/** Rejects if the seed finds a fault. */
export function simulate(seed, trace = () => {}) {
  const random = new Random(seed);
  const [isByMount, isControllerDown, isRemounted] = [random.chance(0.2), random.chance(0.3), random.chance(0.2)];
  const programs = PROGRAM_NAMES.filter(() => random.chance(0.5));
  return World.run({ caches: isByMount ? 2 : 1 }, async (world, cache, other) => {
    world.trace = trace;
    const written = new Set();
    const work = async (user, afterEach) => {
      for (let count = 1 + random.below(MAX_PROGRAMS); count > 0; count--) {
        trace(await runProgram(user, random.pick(programs) ?? 'save'));
        await afterEach();
      }
      return user.tree;
    };
    const notice = () =>
      world.isServing ? (world.outside(() => {}), world.pause(random.pick([0, 100]))) : world.dateChanges();
    const founder = new User('base', programOnServer(world.export), new Map(), random, written);
    await makeBase(founder);
    await notice();
    const base = founder.tree;
    for (const each of world.caches) await each.vfs.sync().then(() => each.snapshot());
    await cache.goOffline();
    const user = new User('ours', new CacheUser(cache.vfs), base, random, written);
    const ours = await work(user, () => world.pause(random.pick([0, 300])));
    if (isControllerDown && !isByMount) await world.stopController();
    const real = isByMount ? new CacheUser(other.vfs) : programOnServer(world.export);
    const theirs = await work(
      new User('theirs', real, base, random, written),
      isByMount ? () => other.vfs.sync() : notice,
    );
    if (!world.isServing) await world.startController();
    if (isRemounted) {
      cache.kill();
      await cache.start();
    }

    const conflicts = await cache.comeOnline();
    const files = readExport(world);
    const expected = merge(base, ours, theirs);
    trace(
      JSON.stringify({ expected: expected.conflicts, conflicts: conflicts.map(({ kind, path }) => `${kind} ${path}`) }),
    );
    deepStrictEqual(await cache.snapshot(), world.snapshot(), 'the mount differs from the server');
    checkInvariants(files, conflicts, { base, ours, theirs, written });
    if (!user.hasHiddenSteps) checkModel(files, conflicts, expected);
    await checkResolutions(world, cache, random);
    deepStrictEqual(cache.vfs.check(), { faults: [], damagedFiles: [] }, 'the cache is damaged');
  });
}

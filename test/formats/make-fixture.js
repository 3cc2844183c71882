// Usage: make-fixture.js RELEASE. Stores what that release's own build writes, for releases.test.js to open.
// It runs in the release's simulation, so that no path, name or time of a real machine gets in.
import * as fs from 'node:fs';
import { gzipSync } from 'node:zlib';
import Sqlite from 'better-sqlite3';
import { buildRelease, RELEASES } from '../compatibility/releases.js';
import { ROOT } from '../support/processes.js';

const FILES = { cached: 'cached\n', both: 'base\n', edited: 'base\n', 'pinned/f': 'pinned\n', 'watched/f': '' };
const EXPORT_UUID = '00000000-0000-5000-8000-000000000000';

const release = RELEASES.find(({ name }) => name === process.argv[2]);
if (!release) throw new Error(`give one of: ${RELEASES.map(({ name }) => name).join(', ')}`);
const build = await buildRelease(release);
const [{ World }, { FsError }, { Keyring, keyFileText }] = await Promise.all(
  ['test/simulation/world.js', 'dist/base/errors.js', 'dist/cli/keys.js'].map((path) => import(`${build}/${path}`)),
);
const fixture = `${ROOT}test/formats/release-${release.name}`;
const world = new World(FILES, { location: '/export' });
const statePath = `${world.stateDir}/state.db`;

/** The export's UUID is otherwise derived from the machine's id. */
async function startAnonymously() {
  await world.startController();
  world.killController();
  const state = new Sqlite(statePath);
  state.prepare('UPDATE controller SET export = ?').run(EXPORT_UUID);
  state.close();
  await world.startController();
}

async function makeConflict(cache) {
  await cache.goOffline();
  await cache.write('both', 'mine\n');
  world.outside((at) => fs.writeFileSync(at('both'), 'theirs\n'));
  await cache.comeOnline();
  await cache.snapshot();
}

async function makeParkedWork(cache) {
  world.hooks.beforeChange = () => {
    throw new FsError('ENOSPC');
  };
  await cache.write('parked', 'parked\n');
  await cache.vfs.sync();
  world.hooks.beforeChange = () => {};
}

async function makeUnacknowledgedWork(cache) {
  cache.wire.losing.add('down');
  await cache.mkdir('applied');
  await world.pause(100);
  cache.wire.losing.add('up');
  await cache.write('shipped', 'shipped\n');
  await world.pause(100);
  await cache.goOffline();
}

async function makeUnsentWork(cache) {
  await cache.append('edited', 'unsent\n');
  await cache.mkdir('new');
  await cache.write('new/f', 'made offline\n');
  await cache.change('new/f', { mode: 0o600 });
  await cache.link('new/f', 'new/g');
  await cache.vfs.setXattr(await cache.ino('new/f'), 'user.a', Buffer.from('1'), undefined, cache.caller);
}

/** VACUUM leaves out the free pages, which hold old rows. */
function pack(path, name) {
  new Sqlite(path).exec('VACUUM').close();
  fs.writeFileSync(`${fixture}/${name}.gz`, gzipSync(fs.readFileSync(path), { level: 9 }));
}

async function make() {
  await startAnonymously();
  const cache = await world.addCache().start();
  await cache.snapshot();
  await cache.vfs.parts.pinner.pin('pinned', () => {});
  const { position } = await cache.vfs.changesBelow('watched');
  world.outside((at) => fs.writeFileSync(at('watched/added'), ''));
  await cache.vfs.sync();
  for (const step of [makeConflict, makeParkedWork, makeUnacknowledgedWork, makeUnsentWork]) await step(cache);
  cache.kill();
  world.killController();

  fs.mkdirSync(fixture);
  pack(cache.path, 'cache.db');
  pack(statePath, 'state.db');
  fs.writeFileSync(`${fixture}/sample.key`, keyFileText(new Keyring(fixture).add('sample', true)));
  fs.writeFileSync(`${fixture}/facts.json`, `${JSON.stringify({ files: world.snapshot(), position }, null, 2)}\n`);
}

try {
  await world.time.finish(make());
} finally {
  world.close();
}

import * as fs from 'node:fs';
import { gunzipSync } from 'node:zlib';
import t from 'tap';
import { Keyring, readKeyFile } from '../../dist/serve/keys.js';
import { RELEASES } from '../compatibility/releases.js';
import { World } from '../simulation/world.js';
import { exactly } from '../support/assertions.js';
import { ROOT } from '../support/processes.js';

/** What make-fixture.js left in the cache, and the server does not have. */
const UNDELIVERED = {
  parked: 'parked\n',
  shipped: 'shipped\n',
  'new/': '',
  'new/f': 'made offline\n',
  'new/g': 'made offline\n',
};
const EDITED = 'base\nunsent\n';

const kindsAndPaths = (conflicts) => conflicts.map(({ kind, path }) => `${kind} ${path}`).sort();

for (const { name } of RELEASES) {
  const fixture = `${ROOT}test/formats/release-${name}`;
  const { files, position } = JSON.parse(fs.readFileSync(`${fixture}/facts.json`, 'utf8'));
  const unpack = (file, path) => fs.writeFileSync(path, gunzipSync(fs.readFileSync(`${fixture}/${file}.gz`)));

  function unpackWorld(t) {
    const world = new World(files, { location: '/export' });
    t.teardown(() => world.close());
    const cache = world.addCache();
    unpack('cache.db', cache.path);
    fs.mkdirSync(world.stateDir);
    unpack('state.db', `${world.stateDir}/state.db`);
    return { world, cache };
  }

  async function opensOffline(t, cache) {
    await cache.start();
    const { pinner, conflicts } = cache.vfs.parts;
    t.strictSame(await cache.snapshot(), { ...files, ...UNDELIVERED, edited: EDITED });
    t.match(await pinner.states(), exactly([{ path: 'pinned', missingBytes: 0 }]));
    t.strictSame(kindsAndPaths(conflicts.list()), ['both both', 'refused parked']);
    t.strictSame(cache.vfs.check(), { faults: [], damagedFiles: [] });
  }

  async function deliversAll(t, world, cache) {
    const lines = [];
    world.trace = (line) => lines.push(line);
    await world.startController();
    // The export holds copies of the fixture's files, with other backing ids, so the unsent edit is a conflict.
    t.strictSame(kindsAndPaths(await cache.vfs.sync()), ['both edited']);
    t.match(lines.join('\n'), /"replaying":true/, 'the journal resumes');
    const found = Object.entries(world.snapshot()).map(([path, text]) => [path.replace(/^edited\..*/, 'MINE'), text]);
    t.strictSame(Object.fromEntries(found), { ...files, ...UNDELIVERED, MINE: EDITED });
    t.strictSame(await cache.snapshot(), world.snapshot());
    t.hasStrict(fs.statSync(`${world.export}/new/f`), { mode: 0o100600, nlink: 2 });
    t.strictSame(await cache.vfs.xattrs(await cache.ino('new/f')), [{ name: 'user.a', value: Buffer.from('1') }]);
    t.hasStrict(cache.vfs.status(), { pendingOps: 0, pins: 1 });
    t.equal(world.controller.caches().length, 1, 'it is still the same cache');
  }

  t.test(`a cache and controller state of ${name} open whole, and all the work arrives`, async (t) => {
    const { world, cache } = unpackWorld(t);
    const check = async () => {
      await opensOffline(t, cache);
      await deliversAll(t, world, cache);
      const { changes } = await cache.vfs.changesBelow('watched', position);
      t.ok(
        changes.some(({ path }) => path === 'watched/added'),
        'the watch resumes',
      );
      await t.rejects(cache.vfs.changesBelow('pinned', position), /cannot resume/, 'under its own name only');
    };
    await world.time.finish(check());
    t.strictSame(world.bugs, []);
  });

  const copy = Object.keys(files).find((path) => path.startsWith('both.'));
  const RESOLVED = {
    mine: { both: 'mine\n', [copy]: undefined, parked: 'parked\n', discarded: ['both'] },
    theirs: { both: 'theirs\n', [copy]: undefined, parked: undefined, discarded: ['both', 'parked'] },
    both: { both: 'theirs\n', [copy]: 'mine\n', parked: 'parked\n', discarded: [] },
  };
  for (const [keep, { discarded, ...result }] of Object.entries(RESOLVED)) {
    t.test(`the conflicts of ${name} are resolved, keeping ${keep}`, async (t) => {
      const { world, cache } = unpackWorld(t);
      const check = async () => {
        await cache.start();
        const { conflicts } = cache.vfs.parts;
        const [edited, refused] = conflicts.list();
        t.match(edited, { copyPath: copy, partial: false, mergeable: false, mine: { size: 5 }, theirs: { size: 7 } });
        await t.rejects(conflicts.mergeInputs(edited.number), /cannot merge/);
        await conflicts.resolve(edited.number, keep);
        if (keep === 'theirs') await conflicts.resolve(refused.number, keep);
        else await t.rejects(conflicts.resolve(refused.number, keep), /out of reach|does not have/);
        t.strictSame(
          conflicts.discarded.list().map(({ path }) => path),
          discarded,
        );
        const shown = await cache.snapshot();
        t.strictSame(Object.fromEntries(Object.keys(result).map((path) => [path, shown[path]])), result);
        t.strictSame(cache.vfs.check(), { faults: [], damagedFiles: [] });
      };
      await world.time.finish(check());
      t.strictSame(world.bugs, []);
    });
  }

  t.test(`a key of ${name} opens, at both ends`, async (t) => {
    const { id, secret } = readKeyFile(`${fixture}/sample.key`);
    t.hasStrict(new Keyring(fixture).find(id), { name: 'sample', readOnly: true, secret });
  });
}

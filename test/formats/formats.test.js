import * as fs from 'node:fs';
import { gunzipSync } from 'node:zlib';
import Sqlite from 'better-sqlite3';
import t from 'tap';
import { systemClock } from '../../dist/base/clock.js';
import { Database } from '../../dist/base/database.js';
import { Keyring, readKeyFile } from '../../dist/serve/keys.js';
import { ControllerState } from '../../dist/controller/state/state.js';
import { parseIdentity } from '../../dist/journal/identity.js';
import { fullDetail } from '../../dist/store/conflicts.js';
import { cacheFormat } from '../../dist/store/format.js';
import { Store } from '../../dist/store/store.js';
import { World } from '../simulation/world.js';
import { exactly } from '../support/assertions.js';
import { ROOT } from '../support/processes.js';
import { scratchFor } from '../support/scratch.js';

const FIXTURE = `${ROOT}test/formats/version-1`;
const SERVED = { cached: 'cached\n', edited: 'base\n', 'pinned/': '', 'pinned/f': 'pinned\n', sent: 'sent\n' };
const MADE_OFFLINE = { 'new/': '', 'new/f': 'made offline\n', 'new/g': 'made offline\n' };

function unpack(name, path) {
  fs.writeFileSync(path, gunzipSync(fs.readFileSync(`${FIXTURE}/${name}.gz`)));
  return path;
}

t.test('a cache and controller state of version 1 open, and the unsent work arrives', async (t) => {
  const world = new World(SERVED, { location: '/export' });
  t.teardown(() => world.close());
  const cache = world.addCache();
  unpack('cache.db', cache.path);
  fs.mkdirSync(world.stateDir);
  unpack('state.db', `${world.stateDir}/state.db`);
  const lines = [];
  world.trace = (line) => lines.push(line);

  const check = async () => {
    await cache.start();
    t.strictSame(await cache.snapshot(), { ...SERVED, ...MADE_OFFLINE, edited: 'base\nunsent\n' });
    t.match(await cache.vfs.parts.pinner.states(), exactly([{ path: 'pinned', missingBytes: 0 }]));
    t.strictSame(cache.vfs.check(), { faults: [], damagedFiles: [] });

    await world.startController();
    await cache.vfs.sync();
    t.ok(
      lines.some((line) => line.includes('"replaying":true')),
      'the journal resumes',
    );
    // The export holds copies of the fixture's files, with other backing ids, so the unsent edit is a conflict.
    const files = Object.entries(world.snapshot()).map(([path, text]) => [path.replace(/conflict.*/, 'MINE'), text]);
    t.strictSame(Object.fromEntries(files), { ...SERVED, ...MADE_OFFLINE, 'edited.MINE': 'base\nunsent\n' });
    t.hasStrict(fs.statSync(`${world.export}/new/f`), { mode: 0o100600, nlink: 2 });
    t.strictSame(await cache.vfs.xattrs(await cache.ino('new/f')), [{ name: 'user.a', value: Buffer.from('1') }]);
  };
  await world.time.finish(check());
  t.strictSame(world.bugs, []);
});

t.test('a watch of version 1 resumes under any name in its folder', async (t) => {
  const path = unpack('state.db', `${scratchFor(t)}/state.db`);
  new Sqlite(path).exec('INSERT INTO watches VALUES (1, 5, 0)').close();
  const state = new ControllerState(path, '/export');
  t.strictSame([state.watches.since(1), state.watches.since(1, 'pinned'), state.watches.since(2)], [5, 5, undefined]);
  state.close();
});

t.test('an intent of version 1 passes to the cache that it names', async (t) => {
  const path = unpack('state.db', `${scratchFor(t)}/state.db`);
  const intent = Buffer.from('0201000000000000abcdef', 'hex');
  const old = new Sqlite(path);
  for (const number of [0x102, 0x201])
    old.prepare(`INSERT INTO caches VALUES (?, ?, 0, 0, 0, 0, 0, 0, '')`).run(number, `${number}`);
  old.prepare('UPDATE controller SET intent = ?').run(intent);
  old.close();
  const state = new ControllerState(path, '/export');
  t.strictSame(
    state.caches.withIntent().map((cache) => [cache.number, cache.intent]),
    [[0x102, intent]],
  );
  state.close();
});

t.test('the remark on filled-in parts is split from the details of version 1, and reads the same', async (t) => {
  const zeros = 'parts that were never cached here are zeros';
  const rows = [
    ['restored', 'removed or moved on the server, but changed here', zeros],
    ['both', 'changed on both sides', zeros],
    ['both', 'changed on both sides', ''],
    ['undone', `the server's version is gone, so ${zeros}`, ''],
    ['undone', `a; ${zeros} did not get this name: it was moved on the server first`, ''],
  ];
  const shown = rows.map(([, detail, remark]) => [detail, remark].filter(Boolean).join('; '));
  const path = unpack('cache.db', `${scratchFor(t)}/cache.db`);
  const old = new Sqlite(path).exec('DELETE FROM conflicts');
  const insert = old.prepare(`INSERT INTO conflicts VALUES (NULL, ?, 1, 1, x'66', x'', ?, 0, 0)`);
  rows.forEach(([kind], index) => insert.run(kind, shown[index]));
  old.close();

  const store = new Store(path, systemClock);
  const conflicts = store.conflicts.all();
  store.close();
  t.strictSame(
    conflicts.map(({ kind, detail, filledIn }) => [kind, detail, filledIn]),
    rows,
  );
  t.strictSame(
    conflicts.map(({ detail, filledIn }) => fullDetail(detail, filledIn)),
    shown,
  );
});

t.test('a cache of format 3 is migrated, and its conflicts are not announced as new', async (t) => {
  const path = unpack('cache.db', `${scratchFor(t)}/cache.db`);
  const format = cacheFormat();
  const old = new Database(path, { ...format, migrations: format.migrations.slice(0, 3) });
  old.prepare(`INSERT INTO conflicts VALUES (NULL, 'both', 1, 1, x'66', x'67', 'why', 5, 0, 'zeros')`).run();
  t.equal(old.pragma('user_version'), 3);
  old.close();

  const store = new Store(path, systemClock);
  t.teardown(() => store.close());
  t.hasStrict(store.conflicts.all().at(-1), { name: 'f', copyName: 'g', filledIn: 'zeros', timeMs: 5, facts: {} });
  t.strictSame([store.conflicts.unannounced(), store.versions.discarded()], [[], []]);
  t.strictSame(store.verify(), { faults: [], badExtents: [] });
});

t.test('a key of version 1 opens, at both ends', async (t) => {
  const { id, secret } = readKeyFile(`${FIXTURE}/sample.key`);
  t.hasStrict(new Keyring(FIXTURE).find(id), { name: 'sample', readOnly: true, secret });
});

t.test('a newer format is refused, and left untouched', async (t) => {
  const openers = {
    'cache.db': (path) => new Store(path, systemClock),
    'state.db': (path) => new ControllerState(path, '/export'),
  };
  for (const [name, open] of Object.entries(openers)) {
    const path = unpack(name, `${scratchFor(t)}/${name}`);
    new Sqlite(path).exec('PRAGMA user_version = 99').close();
    const before = fs.readFileSync(path);
    t.throws(() => open(path), { message: /newer jcfs \(format 99\): upgrade/ });
    t.strictSame(fs.readFileSync(path), before);
  }
  t.throws(() => parseIdentity('{"jcfs":99}'), { message: /protocol 99.*upgrade/ });
  t.throws(() => openers['cache.db'](unpack('state.db', `${scratchFor(t)}/other.db`)), { message: /not a jcfs cache/ });
});

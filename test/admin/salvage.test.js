import * as fs from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { gunzipSync } from 'node:zlib';
import Sqlite from 'better-sqlite3';
import t from 'tap';
import { isComplete, salvage } from '../../dist/admin/salvage/salvage.js';
import { CacheFolder } from '../../dist/mount/cache-folder.js';
import { Random } from '../simulation/random.js';
import { World } from '../simulation/world.js';
import { exactly } from '../support/assertions.js';
import { ROOT } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { scratchFor, snapshot } from '../support/scratch.js';

const PAGE_BYTES = 4096;

/** The database, and by suffix the files beside it. */
function filesAt(path) {
  const suffixes = ['-wal', '-redo', '-bulk', '-bulk-journal'].filter((suffix) => fs.existsSync(path + suffix));
  return [
    fs.readFileSync(path),
    Object.fromEntries(suffixes.map((suffix) => [suffix, fs.readFileSync(path + suffix)])),
  ];
}

/** Salvages a database that has these bytes. Returns the report, and the files that came out. */
function salvageBytes(folder, database, beside = {}) {
  const [cacheDir, to] = [`${folder}/cache`, `${folder}/out`];
  for (const path of [cacheDir, to]) fs.rmSync(path, { recursive: true, force: true });
  fs.mkdirSync(cacheDir);
  fs.writeFileSync(`${cacheDir}/cache.db`, database);
  for (const [suffix, bytes] of Object.entries(beside)) fs.writeFileSync(`${cacheDir}/cache.db${suffix}`, bytes);
  const [report] = salvage(new CacheFolder(cacheDir), to, () => {});
  return { report, files: fs.existsSync(to) ? snapshot(to) : {} };
}

t.test('all unsent work comes out of a killed mount, which can still send it', async (t) => {
  const files = { 'd/edited': 'base\n', big: 'x'.repeat(3 << 20), gone: '', moved: '', private: '', clean: 'clean' };
  const rig = await Rig.start(t, { files, mount: ['--prefetch', 'off'] });
  await rig.sh('ls -R $M; cat $M/d/edited $M/clean');
  await rig.first.goOffline();
  await rig.sh(`cd $M; echo more >>d/edited; echo tail >>big; rm gone; mv moved d/there; chmod 600 private
    mkdir -p new/empty; head -c 1M /dev/urandom >new/random; ln new/random new/twin; ln -s ../d new/link; mkfifo fifo
    truncate -s 1G new/sparse; echo odd >new/$'\\xff\\n'; echo saved >tmp; mv tmp new/saved; echo no >junk; rm junk
    setfattr -n user.a -v 1 new/saved; chmod 750 new/saved new; cp -a new $T/new`);
  const refusal = await rig.attempt('jcfs salvage --cache-dir $C --to $T/out');
  t.match(refusal, { status: 1, stderr: /is in use: unmount it first/ });
  await rig.first.crash();
  const before = await rig.sh('md5sum $C/cache.db*');

  t.strictSame((await rig.sh('jcfs salvage --cache-dir $C --to $T/out')).split('\n'), [
    'Make these changes to the export first. Each path on the left is as the server has it now.',
    'fifo: is a new device, fifo or socket',
    'gone: was removed',
    'moved: was renamed to d/there',
    'private: has new attributes: mode 600',
    'Then copy these back.',
    'big: copied as big.jcfs-partial; bytes 0-3145727 are only on the server, and were not changed here',
    ...[
      'd/edited',
      'new',
      'new/empty',
      'new/link',
      'new/random',
      'new/saved',
      'new/sparse',
      'new/twin',
      'new/\\xff\\x0a',
    ].map((path) => `${path}: copied`),
    `${rig.first.cache}: 10 names copied to ${rig.env.T}/out, and 4 other changes`,
  ]);
  t.equal(await rig.sh('rsync -aHXni --omit-link-times --delete $T/new/ $T/out/new/; cmp $T/{,out/}new/random'), '');
  t.equal(
    await rig.sh('cd $T/out; ls | xargs; cat d/edited; tail -c 5 big*; stat -c %b new/sparse; stat -c %a . d'),
    'big.jcfs-partial d new\nbase\nmore\ntail\n0\n700\n755',
  );
  t.equal(await rig.sh('md5sum $C/cache.db*'), before, 'the cache is untouched');
  t.match(await rig.attempt('jcfs salvage --cache-dir $C --to $T/out'), { status: 1, stderr: /not an empty folder/ });
  t.match(await rig.attempt('jcfs salvage --cache-dir $T/none --to $T/x'), {
    status: 1,
    stderr: /holds no jcfs cache/,
  });
  rig.first.link.up();
  await rig.first.mount();
  t.equal(await rig.sh('jcfs sync $M; cat $S/d/edited'), 'base\nmore');
});

t.test('a damaged cache that was set aside is found, and its lost bytes are named', async (t) => {
  const rig = await Rig.start(t);
  await rig.sh('ls $M');
  await rig.first.goOffline();
  await rig.sh('echo easy-to-find >$M/hurt; echo sound >$M/sound; jcfs umount $M');
  const bytes = fs.readFileSync(`${rig.first.cache}/cache.db`).fill(0, 0, PAGE_BYTES);
  bytes[bytes.indexOf('easy-to-find')] ^= 1;
  fs.writeFileSync(`${rig.first.cache}/cache.db`, bytes);
  rig.first.link.up();
  await rig.first.mount();
  t.match((await rig.attempt('jcfs status')).stderr, /a damaged cache holds 4 unsent changes: copy them out with/);
  const { status, stdout, stderr } = await rig.attempt('jcfs salvage --cache-dir $C --to $T/out --json');
  t.match([status, stderr], exactly([1, /Only what was set aside.*\n.*not all unsent work was recovered/]));
  t.match(
    JSON.parse(stdout)[0].objects,
    exactly([
      { path: 'hurt', savedAs: 'hurt.jcfs-partial', lost: [{ start: 0, end: 13 }] },
      { path: 'sound', savedAs: 'sound', lost: [] },
    ]),
  );
  t.equal(await rig.sh('cat $T/out/sound'), 'sound');
});

t.test('the report gives the net effect on the paths that the server has', (t) =>
  World.run({ files: { a: '', b: '', f: '', h: '', 'd/x': '', 'd/z': '' } }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    await cache.remove('h');
    await cache.write('h', 'new');
    await cache.write('t', 'new');
    const swap = ['a s', 'b a', 's b'];
    for (const move of ['t f', 'f g', ...swap, ...swap, 'd/x y', 'd e']) await cache.rename(...move.split(' '));
    await cache.remove('e/z');
    cache.kill();
    const { report, files } = salvageBytes(scratchFor(t), ...filesAt(cache.path));
    t.strictSame(files, { g: 'new', h: 'new' });
    t.strictSame(report.changes.map((change) => Object.values(change).join(' ')).sort(), [
      'removed d/z',
      'removed f',
      'renamed d e',
      'renamed d/x y',
    ]);
  }),
);

t.test('the work of a cache whose resync is only in its redo log comes out', (t) =>
  World.run({ files: { a: 'a', b: 'b', c: 'c' } }, async (world, cache) => {
    await cache.snapshot();
    world.killController();
    world.loseState();
    // The remaining files get the ids that others have had.
    world.outside((at) => fs.rmSync(at('a')));
    await world.startController();
    await cache.comeOnline();
    await cache.goOffline();
    world.outside((at) => fs.writeFileSync(at('d'), 'd'));
    await cache.comeOnline();
    await cache.snapshot();
    await cache.goOffline();
    for (const name of ['b', 'c', 'd']) await cache.append(name, '+');
    cache.kill();
    const { report, files } = salvageBytes(scratchFor(t), ...filesAt(cache.path));
    t.strictSame([files, isComplete(report)], [{ b: 'b+', c: 'c+', d: 'd+' }, true]);
  }),
);

t.test('a cache of the first release gives up its work', async (t) => {
  const database = gunzipSync(fs.readFileSync(`${ROOT}test/formats/release-0.1.0/cache.db.gz`));
  const { report, files } = salvageBytes(scratchFor(t), database);
  t.ok(isComplete(report));
  t.strictSame(files, {
    'applied/': '',
    edited: 'base\nunsent\n',
    parked: 'parked\n',
    shipped: 'shipped\n',
    'new/': '',
    'new/f': 'made offline\n',
    'new/g': 'made offline\n',
  });
});

/** Enough files that each table has several levels, and old versions of some of them on free pages. */
async function busyCache() {
  const made = { unsent: {} };
  await World.run({ files: { 'd/': '' } }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    for (const round of ['old', 'new']) {
      for (let number = 0; number < 80; number++) {
        const path = `d/${String(number).padEnd(60, '-')}`;
        made.unsent[path] = `${round} ${number};`.repeat(number % 20 === 0 ? 1500 : 20);
        await cache.write(path, made.unsent[path]);
        if (number % 4 === 0 && number < 60) cache.store.database.fold();
      }
      if (round === 'old') cache.store.database.restartWal();
    }
    made.killed = filesAt(cache.path);
    cache.store.database.fold();
    cache.kill();
    made.closed = fs.readFileSync(cache.path);
  });
  return made;
}

const { unsent, killed, closed } = await busyCache();
const scratch = scratchFor(t, '/dev/shm');

/** The rules that hold under any damage. Returns how they were broken, and how many files came out whole. */
function judge({ report, files }) {
  const whole = Object.entries(files).filter(([path]) => !/\/$|\.jcfs-partial$/.test(path));
  const contents = new Set(Object.values(unsent));
  const wrong = whole.filter(([path, text]) => (unsent[path] ? text !== unsent[path] : !contents.has(text)));
  const count = new Set(whole.map(([, text]) => text)).size;
  const isSilent = count < contents.size && isComplete(report);
  return {
    broken: [...wrong.map(([path]) => `wrong bytes in ${path}`), ...(isSilent ? ['a silent loss'] : [])],
    count,
  };
}

t.test('the loss of any one page gives no wrong byte and no silent loss', async (t) => {
  const [broken, counts] = [[], []];
  for (let start = 0; start < closed.length; start += PAGE_BYTES) {
    const verdict = judge(salvageBytes(scratch, Buffer.from(closed).fill(0, start, start + PAGE_BYTES)));
    broken.push(...verdict.broken.map((how) => `${how} at ${start}`));
    counts.push(verdict.count);
  }
  t.strictSame(broken, []);
  t.equal(counts[0], 80, 'the header and the schema are not needed');
  t.ok(counts.some((count) => count < 80));
  const database = new Sqlite(Buffer.from(closed).fill(1, 18, 20));
  const roots = database.prepare(`SELECT name, rootpage FROM sqlite_schema WHERE type = 'table'`).raw().all();
  for (const [name, page] of roots.filter(([table]) => ['nodes', 'blocks', 'operations', 'entries'].includes(table)))
    t.equal(counts[page - 1], 80, `nor is the root of ${name}`);
});

t.test('flipped bits and a shortened file give no wrong byte and no silent loss', async (t) => {
  const random = new Random(1);
  const broken = [];
  const treePages = Array.from({ length: closed.length / PAGE_BYTES }, (_, index) => index * PAGE_BYTES).filter(
    (start) => [2, 5, 10, 13].includes(closed[start]),
  );
  for (let round = 0; round < 150; round++) {
    const bytes = Buffer.from(closed);
    // A page's header and its cell pointers are where one bit does the most harm.
    const at = random.pick(treePages) + random.below(random.pick([12, 100, PAGE_BYTES]));
    bytes[at] ^= 1 << random.below(8);
    const length = round % 10 === 0 ? random.below(bytes.length) : bytes.length;
    broken.push(
      ...judge(salvageBytes(scratch, bytes.subarray(0, length))).broken.map((how) => `${how}: ${at} ${length}`),
    );
  }
  t.strictSame(broken, []);
});

t.test('an entry with a damaged inode number does not get the bytes of another file', async (t) => {
  const name = '7'.padEnd(60, '-');
  let tried = 0;
  for (let at = closed.indexOf(name); at >= 0; at = closed.indexOf(name, at + 1), tried++) {
    const bytes = Buffer.from(closed);
    bytes[at + name.length] ^= 2;
    t.strictSame(judge(salvageBytes(scratch, bytes)).broken, []);
  }
  t.ok(tried >= 2, 'the table and its index');
});

t.test('the WAL is read up to any damage in it, and what lies beyond is reported', async (t) => {
  const [database, beside] = killed;
  t.strictSame(judge(salvageBytes(scratch, database, beside)), { broken: [], count: 80 });
  for (const at of [17, 32 + 9, 32 + 24 + 100, 32 + 40 * (24 + PAGE_BYTES) + 500]) {
    const damaged = Buffer.from(beside['-wal']);
    damaged[at] ^= 1;
    t.match(
      salvageBytes(scratch, database, { ...beside, '-wal': damaged }).report.faults,
      exactly([/WAL or redo log is damaged/]),
      `at byte ${at}`,
    );
  }
});

t.test('so is the redo log', async (t) => {
  const [database, beside] = killed;
  for (const at of [0, 5, 9, 20, 3000]) {
    const damaged = Buffer.from(beside['-redo']);
    damaged[at] ^= 1;
    const { report } = salvageBytes(scratch, database, { ...beside, '-redo': damaged });
    t.match(report.faults, exactly([/WAL or redo log is damaged/]), `at byte ${at}`);
  }
});

t.test('large blocks come out of the bulk file, even in the middle of its transaction', (t) =>
  World.run({}, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    const files = {};
    for (const name of ['committed', 'logged']) {
      if (name === 'logged') cache.store.database.fold();
      await cache.write(name, (files[name] = `${name} `.repeat(1 << 20)));
      await world.pause(10);
    }
    const [database, beside] = filesAt(cache.path);
    t.not(beside['-bulk-journal'][0], 0, 'the journal is hot');
    t.ok(beside['-bulk'].length > 12 << 20);
    t.ok(isDeepStrictEqual(salvageBytes(scratch, database, beside).files, files));
  }),
);

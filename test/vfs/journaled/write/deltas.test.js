import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import t from 'tap';
import { literalsOf, rebuild } from '../../../../dist/journal/delta-writes.js';
import { findCopies } from '../../../../dist/vfs/journaled/write/find-copies.js';
import { Random } from '../../../simulation/random.js';
import { World } from '../../../simulation/world.js';
import { between } from '../../../support/assertions.js';
import { BASE, bytesDuring, KiB, MiB, spliced, withBase } from '../../../support/deltas.js';
import { Rig } from '../../../support/rig.js';

const NEW = spliced(BASE, MiB + 9, 0);
const SMALL = 64 * KiB;

/** Writes as a program does: in pieces, of which the first are shipped before the last are written. */
async function writeSlowly(cache, path, bytes) {
  await cache.write(path, '');
  for (let start = 0, length = 4096; start < bytes.length; start += length, length = 100_000) {
    await cache.writeAt(path, start, bytes.subarray(start, start + length));
    await cache.world.pause(5);
  }
}

const SAVES = {
  'a save by rename': async (cache, bytes) => {
    await writeSlowly(cache, 'sed4711', bytes);
    await cache.rename('sed4711', 'f');
  },
  'a rewrite in place': (cache, bytes) => writeSlowly(cache, 'f', bytes),
  'a save that renames the old file aside': async (cache, bytes) => {
    await cache.rename('f', 'f~');
    await writeSlowly(cache, 'f', bytes);
  },
};

const SITUATIONS = {
  online: {},
  'in strict mode': { strict: true },
  'twice offline, with a remount': { isAway: true },
};

function isOnServer(t, world, path, bytes) {
  t.ok(fs.readFileSync(`${world.export}/${path}`).equals(bytes), `the server has the bytes of ${path}`);
}

async function syncsTo(t, world, cache, bytes, path = 'f') {
  t.strictSame(await cache.comeOnline(), [], 'no conflict');
  isOnServer(t, world, path, bytes);
}

async function restartOffline(cache) {
  await cache.world.pause(1000);
  cache.kill();
  await cache.start();
}

for (const [situation, { isAway, ...settings }] of Object.entries(SITUATIONS)) {
  for (const [name, save] of Object.entries(SAVES)) {
    t.test(`${name} costs about the change, ${situation}`, (t) =>
      withBase(settings, async (world, cache) => {
        await cache.vfs.sync();
        const bytes = await bytesDuring(cache, async () => {
          if (isAway) await cache.goOffline();
          if (isAway) await save(cache, spliced(BASE, 5, 0));
          await save(cache, NEW);
          if (isAway) await restartOffline(cache);
          await syncsTo(t, world, cache, NEW);
        });
        between(t, bytes, 1, SMALL, 'bytes on the wire');
        t.strictSame(cache.vfs.check(), { faults: [], damagedFiles: [] });
      }),
    );
  }
}

const EDITS = {
  'a deletion at the start': [BASE.subarray(300 * KiB), 0],
  'a long deletion': [spliced(BASE, 500 * KiB, 2 * MiB), 512 * KiB],
  'a long insertion': [spliced(BASE, MiB, 0, randomBytes(2 * MiB)), 2 * MiB],
  'many small insertions': [
    Array.from({ length: 200 }).reduce((bytes, _, n) => spliced(bytes, n * 20_000, 1), BASE),
    0,
  ],
};

for (const [name, [edited, newBytes]] of Object.entries(EDITS)) {
  t.test(`${name} costs about its own size`, (t) =>
    withBase({}, async (world, cache) => {
      await cache.goOffline();
      await cache.save('f', edited);
      between(t, await bytesDuring(cache, () => syncsTo(t, world, cache, edited)), 1, newBytes + SMALL, 'bytes');
    }),
  );
}

t.test('a copy of a file that is itself unsent is shipped as a delta against it', (t) =>
  withBase({}, async (world, cache) => {
    const fresh = randomBytes(MiB);
    await cache.goOffline();
    for (const path of ['one', 'two']) await cache.write(path, fresh);
    between(t, await bytesDuring(cache, () => syncsTo(t, world, cache, fresh, 'two')), MiB, MiB + SMALL, 'bytes');
  }),
);

const SPOILERS = {
  'has changed': (at) => fs.writeFileSync(at('f'), 'x', { flag: 'r+' }),
  'has shrunk': (at) => fs.truncateSync(at('f'), 3 * MiB),
  'is gone': (at) => fs.rmSync(at('f')),
  'is a folder now': (at) => (fs.rmSync(at('f')), fs.mkdirSync(at('f'))),
};

for (const [name, spoil] of Object.entries(SPOILERS)) {
  t.test(`a copy arrives whole if its source ${name} on the server`, (t) =>
    withBase({}, async (world, cache) => {
      const refusals = [];
      const { writeback } = cache.vfs.parts;
      const { acknowledge } = writeback;
      writeback.acknowledge = (page) => {
        refusals.push(...page.outcomes.flatMap(({ reason }) => reason ?? []));
        acknowledge.call(writeback, page);
      };
      await cache.write('copy', BASE);
      world.time.after(10, () => world.outside(spoil));
      await syncsTo(t, world, cache, BASE, 'copy');
      t.strictSame(refusals, ['mismatch']);
    }),
  );
}

t.test('a rewrite arrives whole if the controller is killed at any of its changes', async (t) => {
  for (let changes = 1; changes <= 9; changes++) {
    await withBase({}, async (world, cache) => {
      let left = changes;
      world.hooks.afterChange = () => --left === 0 && world.killController();
      await cache.write('f', NEW);
      while (world.isServing) await world.pause(10);
      await world.startController();
      await syncsTo(t, world, cache, NEW);
    });
  }
});

t.test('a rewrite against an edit on the server keeps both versions whole', (t) =>
  withBase({}, async (world, cache) => {
    await cache.goOffline();
    await cache.write('f', NEW);
    world.outside(SPOILERS['has changed']);
    const [{ copyPath }] = await cache.comeOnline();
    isOnServer(t, world, copyPath, NEW);
    isOnServer(t, world, 'f', spliced(BASE, 0, 1, Buffer.from('x')));
  }),
);

t.test('both sides free the basis of a rewrite', (t) =>
  withBase({}, async (world, cache) => {
    const linkOf = (fd) => fs.existsSync(`/proc/self/fd/${fd}`) && fs.readlinkSync(`/proc/self/fd/${fd}`);
    const keptBases = () =>
      fs.readdirSync('/proc/self/fd').filter((fd) => `${linkOf(fd)}`.startsWith(`${world.stateDir}/#`));
    await cache.write('f', NEW);
    await cache.vfs.sync();
    t.equal(keptBases().length, 1);
    await world.pause(40_000);
    t.equal(keptBases().length, 0);
    between(t, cache.store.database.usedBytes, BASE.length, 1.2 * BASE.length, 'the size of the cache');
  }),
);

t.test('new files beside large ones do not have those read again and again', (t) =>
  World.run({ files: { a: BASE, b: NEW } }, async (world, cache) => {
    for (const path of ['a', 'b']) await cache.readBytes(path);
    await cache.goOffline();
    for (let count = 0; count < 200; count++) await cache.write(`new${count}`, randomBytes(100 * KiB));
    const { deltaSources } = cache.vfs.parts;
    const { read } = deltaSources;
    let searched = 0;
    deltaSources.read = (...args) => {
      const runs = read.apply(deltaSources, args);
      for (const { bytes } of runs) searched += bytes.length;
      return runs;
    };
    await cache.comeOnline();
    between(t, searched, 1, 40 * MiB, 'bytes searched');
  }),
);

t.test('any write is rebuilt from its copies and its other bytes', async (t) => {
  const random = new Random(1);
  let [wrong, copied] = [0, 0];
  for (let round = 0; round < 300; round++) {
    const filler = (length) =>
      random.chance(0.5) ? randomBytes(length) : Buffer.alloc(length, random.pick(['\0', 'ab\n']));
    const source = Buffer.concat(Array.from({ length: 5 }, () => filler(random.below(9000))));
    const slice = () => source.subarray(random.below(source.length)).subarray(0, random.below(9000));
    const data = Buffer.concat(
      Array.from({ length: 6 }, () => (random.chance(0.7) ? slice() : filler(random.below(300)))),
    );
    const gap = random.below(source.length);
    const runs = [
      { start: 0, bytes: source.subarray(0, gap) },
      { start: gap + 50, bytes: source.subarray(gap + 50) },
    ];
    const copies = findCopies(data, runs, random.below(source.length));
    const onServer = Buffer.from(source).fill(0xee, gap, Math.min(source.length, gap + 50));
    const read = async (offset, length) => onServer.subarray(offset, offset + length);
    if (!(await rebuild(literalsOf(data, copies), copies, data.length, read))?.equals(data)) wrong++;
    copied += copies.length;
  }
  t.equal(wrong, 0);
  t.ok(copied > 300);
});

t.test('parts that do not add up rebuild nothing', async (t) => {
  const read = async (_, length) => Buffer.alloc(Math.min(length, 10));
  const copy = (at, length) => ({ at, offset: 0, length });
  t.equal((await rebuild(Buffer.alloc(2), [copy(1, 3)], 5, read)).length, 5);
  for (const [copies, length] of [
    [[copy(1, 3)], 6],
    [[copy(3, 3)], 5],
    [[copy(0, 3), copy(2, 3)], 8],
    [[copy(0, 11)], 13],
  ])
    t.equal(await rebuild(Buffer.alloc(2), copies, length, read), undefined);
});

for (const driver of ['direct', 'fuse-native']) {
  t.test(`sed, a redirection and cp in a mount send only the change, on ${driver}`, async (t) => {
    const rig = await Rig.start(t, { mounts: 0 });
    await rig.sh('mkdir $S/d; head -c 3M /dev/urandom | base64 >$S/f; head -c 1M /dev/urandom >$S/other');
    const client = await rig.addClient(['--driver', driver]);
    client.link.roundTripMs = 20;
    await client.mount();
    await rig.sh('cp $M/f $T/f; cmp $M/other $S/other; jcfs sync $M');
    const scripts = {
      f: `for d in $T $M; do sed -i '20000i inserted' $d/f; done`,
      './f': `sed -i 30000d $T/f; cat $T/f >$M/f`,
      'd/copy': 'cat $M/f $M/other >/dev/null; cp $M/f $M/d/copy',
    };
    for (const [path, script] of Object.entries(scripts)) {
      const before = client.link.totalBytes;
      await rig.sh(`${script}; jcfs sync $M; cmp $T/f $S/${path}`);
      between(t, client.link.totalBytes - before, 1, 256 * KiB, script);
    }
  });
}

t.test('a file that is removed keeps the bytes of a write that must be sent again', (t) =>
  withBase({}, async (world, cache) => {
    const logged = [];
    world.trace = (line) => logged.push(line);
    await cache.write('other', 'flushed');
    await cache.vfs.sync();
    cache.wire.losing.add('up');
    await cache.writeAt('f', 0, 'first');
    await world.pause(100);
    await cache.goOffline();
    await cache.writeAt('f', 0, NEW);
    await cache.remove('f');
    for (let count = 0; count < 2; count++) cache.vfs.shared.gc.sweep();
    t.strictSame([await cache.comeOnline(), logged.filter((line) => line.includes('conflict'))], [[], []]);
  }),
);

/** Power cuts around an mtime that a program has chosen, which does not show who wrote the file. */
import * as fs from 'node:fs';
import t from 'tap';
import { CUTS, KEEPS_ALL, LOSES_ALL, reboot } from '../../../simulation/cuts.js';
import { World } from '../../../simulation/world.js';

const MiB = 1 << 20;
const ARCHIVE_TIME = 499_162_500;
const setArchiveTime = (cache) => cache.change('f', { mtime: BigInt(ARCHIVE_TIME) * 1_000_000_000n });
const rowsIn = ({ store }) => store.database.prepareColumn('SELECT count(*) FROM replaced_bytes').get();

function run(files, body) {
  return World.run({ mayLosePower: true, files }, async (world, cache) => {
    await cache.snapshot();
    await cache.vfs.sync();
    await body(world, cache);
  });
}

/** Each step is shipped before the next is made, and none is answered. */
async function unanswered(world, cache, ...steps) {
  cache.wire.losing.add('down');
  for (const step of steps) {
    await step(cache);
    await world.pause(50);
  }
}

const EDITS = {
  'appended to': (cache) => cache.append('f', ' and more'),
  'overwritten in place': (cache) => cache.writeAt('f', 2, 'EDIT'),
  rewritten: (cache) => cache.write('f', 'another text, and a longer one'),
  'left alone': () => {},
};

const LATER_WORK = {
  'left as it is': () => {},
  patched: (cache) => cache.writeAt('f', 1, 'a later patch'),
  rewritten: (cache) => cache.write('f', 'later'),
  removed: (cache) => cache.remove('f').then(() => cache.vfs.shared.gc.sweep()),
};

const ALL_CUTS = {
  ...CUTS,
  'keeps names and loses growth': { ...CUTS['keeps names and loses bytes'], chance: () => false },
};

for (const [edited, edit] of Object.entries(EDITS)) {
  for (const [changed, laterWork] of Object.entries(LATER_WORK)) {
    t.test(`a file that is ${edited}, given a time, and ${changed} after a cut is no conflict`, async (t) => {
      for (const [loss, cut] of Object.entries(ALL_CUTS)) {
        await run({ f: 'the first version' }, async (world, cache) => {
          await unanswered(world, cache, edit, setArchiveTime);
          await cache.goOffline();
          await reboot(world, cut);
          await laterWork(cache);
          const expected = await cache.snapshot();
          t.same([await cache.comeOnline(), world.snapshot(), rowsIn(cache)], [[], expected, 0], `a cut that ${loss}`);
        });
      }
    });
  }
}

t.test('nor is one whose overwrite was answered, and whose time was not', (t) =>
  run({ f: 'the first version' }, async (world, cache) => {
    await cache.writeAt('f', 4, 'other');
    await world.pause(50);
    await unanswered(world, cache, setArchiveTime);
    await reboot(world, CUTS['keeps names and loses bytes']);
    t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'the other version' }]);
  }),
);

t.test('nor is one that has the chosen time, and the bytes of a later write that was overwritten in turn', (t) =>
  run({ f: 'version 0' }, async (world, cache) => {
    let timed;
    const write = (digit) => () => cache.writeAt('f', 8, digit);
    await unanswered(world, cache, setArchiveTime, () => (timed = world.disk.record()), write('1'));
    await cache.goOffline();
    await write('2')();
    const pick = (choices) => (choices[0].bytes ? choices.at(-1) : choices.find(({ tick }) => tick === timed));
    await reboot(world, { ...KEEPS_ALL, pick });
    t.same(world.snapshot(), { f: 'version 1' });
    t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'version 2' }]);
  }),
);

t.test('nor is a new file that has been read on the server', (t) =>
  run({}, async (world, cache) => {
    await unanswered(world, cache, () => cache.write('f', 'unpacked'), setArchiveTime);
    await cache.goOffline();
    await cache.write('f', 'mine');
    await reboot(world, KEEPS_ALL, (at) => fs.utimesSync(at('f'), 1, ARCHIVE_TIME));
    t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'mine' }]);
  }),
);

for (const size of [300_000, 3 * MiB]) {
  t.test(`what is replaced of ${size} bytes outlives kills of the mount`, (t) =>
    run({ f: 'x'.repeat(size) }, async (world, cache) => {
      const restart = () => (cache.kill(), cache.start());
      await unanswered(world, cache, EDITS['appended to'], setArchiveTime);
      await cache.goOffline();
      await reboot(world, KEEPS_ALL);
      cache.wire.losing.clear();
      await restart();
      await cache.write('f', 'later');
      await restart();
      t.same([await cache.comeOnline(), world.snapshot()], [[], { f: 'later' }]);
    }),
  );
}

for (const [changed, laterWork] of Object.entries(LATER_WORK)) {
  t.test(`another's bytes under the same time and size are kept if the file is ${changed} here`, async (t) => {
    for (const theirs of ['THE first version and more', 'the first version and MORE']) {
      await run({ f: 'the first version' }, async (world, cache) => {
        await unanswered(world, cache, EDITS['appended to'], setArchiveTime);
        await cache.goOffline();
        await reboot(world, LOSES_ALL, (at) => {
          fs.writeFileSync(at('f'), theirs);
          fs.utimesSync(at('f'), ARCHIVE_TIME, ARCHIVE_TIME);
        });
        await laterWork(cache);
        await cache.comeOnline();
        t.equal(world.snapshot().f, theirs);
      });
    }
  });
}

t.test('replaced bytes are kept only until the time is durable', (t) =>
  run({ f: 'the first version' }, async (world, cache) => {
    await cache.writeAt('f', 0, 'THE');
    t.equal(rowsIn(cache), 0);
    await setArchiveTime(cache);
    await world.pause(50);
    await cache.writeAt('f', 4, 'FIRST');
    t.equal(rowsIn(cache), 1);
    await world.pause(5000);
    t.equal(rowsIn(cache), 0);
    await cache.writeAt('f', 10, 'VERSION');
    t.equal(rowsIn(cache), 0);
  }),
);

t.test('a file that is written from its start and given a time, as by tar or cp -p, needs no flush for that', (t) =>
  run({ f: 'the first version' }, async (world, cache) => {
    await world.pause(31_000);
    const flushes = t.capture(world.hooks, 'flush', world.hooks.flush);
    await cache.write('f', 'unpacked');
    await setArchiveTime(cache);
    await world.pause(100);
    t.same([world.snapshot(), cache.vfs.status().pendingOps, flushes().length], [{ f: 'unpacked' }, 0, 0]);
  }),
);

t.test('a removal in doubt spares a file that someone has since lengthened and given its old time', (t) =>
  run({ f: 'the first version' }, async (world, cache) => {
    await setArchiveTime(cache);
    await cache.vfs.sync();
    await unanswered(world, cache, () => cache.remove('f'));
    await cache.goOffline();
    await reboot(world, LOSES_ALL);
    world.outside((at) => {
      fs.appendFileSync(at('f'), ' and theirs');
      fs.utimesSync(at('f'), ARCHIVE_TIME, ARCHIVE_TIME);
    });
    t.match(await cache.comeOnline(), [{ kind: 'kept' }]);
    t.same(world.snapshot(), { f: 'the first version and theirs' });
  }),
);

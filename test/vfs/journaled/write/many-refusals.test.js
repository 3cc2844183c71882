/** The work of the cache must grow with the number of refusals, and not with its square. */
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { Statement } from '../../../../dist/base/sqlite/statement.js';
import { World } from '../../../simulation/world.js';

const [FEW, MANY] = [20, 80];
const namesOf = (count) => Array.from({ length: count }, (_, index) => `f${index}`);

/** The queries of the cache and the controller so far, and the rows that they gave. */
let reads = 0;
for (const method of ['get', 'all']) {
  const real = Statement.prototype[method];
  Statement.prototype[method] = function (...values) {
    const result = real.apply(this, values);
    reads += 1 + (method === 'all' ? result.length : 0);
    return result;
  };
}

function refuse(world, change, isRefused = () => true) {
  world.hooks.beforeChange = (name) => {
    if (name === change && isRefused()) throw new FsError('EPERM');
  };
}

function discardAll({ vfs }) {
  const numbers = vfs.parts.conflicts.list().map(({ number }) => number);
  return vfs.resolving((conflicts) => conflicts.resolveAll(numbers, 'theirs', false));
}

/** Each has what is done offline under every name, and the change that the server refuses. */
const WORK = {
  'new files': { make: (cache, name) => cache.write(name, 'mine'), refused: 'create' },
  'new folders': {
    make: (cache, name) => cache.mkdir(name).then(() => cache.write(`${name}/inner`, 'mine')),
    refused: 'create',
  },
  appends: { exists: true, make: (cache, name) => cache.append(name, 'mine'), refused: 'write' },
  saves: { exists: true, make: (cache, name) => cache.save(name, 'mine'), refused: 'create' },
};

/** Makes the work, and resolves to the reads of the sync that reports it, and of each step after that. */
async function readsOf(t, count, { exists, make, refused }, steps) {
  const names = namesOf(count);
  const files = exists ? Object.fromEntries(names.map((name) => [name, 'base'])) : {};
  const costs = {};
  await World.run({ files }, async (world, cache) => {
    await cache.snapshot();
    await cache.goOffline();
    for (const name of names) await make(cache, name);
    refuse(world, refused);
    const reported = async () => t.equal((await cache.comeOnline()).length, count);
    for (const [name, step] of Object.entries({ reported, ...steps })) {
      const before = reads;
      await step({ t, world, cache, names, files });
      costs[name] = reads - before;
    }
  });
  return costs;
}

async function growsLinearly(t, work, steps) {
  const [few, many] = [await readsOf(t, FEW, work, steps), await readsOf(t, MANY, work, steps)];
  for (const step of Object.keys(few))
    t.ok(many[step] <= ((1.2 * MANY) / FEW) * few[step], `${step}: ${few[step]} reads, and then ${many[step]}`);
}

async function isAsAtFirst({ t, world, cache, files }) {
  t.same([await cache.comeOnline(), cache.vfs.status().pendingOps], [[], 0]);
  t.same([world.snapshot(), await cache.snapshot()], [files, files]);
}

async function discarded(state) {
  const failures = (await discardAll(state.cache)).filter(({ error }) => error);
  state.t.same(failures, []);
  await isAsAtFirst(state);
}

async function refusedAgain({ t, cache, names }) {
  t.equal((await cache.vfs.sync()).length, names.length);
}

async function accepted({ t, world, cache }) {
  const expected = await cache.snapshot();
  refuse(world, 'nothing');
  t.same([await cache.vfs.sync(), world.snapshot()], [[], expected]);
}

for (const [what, work] of Object.entries(WORK)) {
  t.test(`${what} are refused twice, and discarded`, (t) => growsLinearly(t, work, { refusedAgain, discarded }));
  t.test(`${what} are refused, and then accepted`, (t) => growsLinearly(t, work, { accepted }));
}

t.test('refused files are discarded offline', (t) =>
  growsLinearly(t, WORK['new files'], { discarded: (state) => state.cache.goOffline().then(() => discarded(state)) }),
);

t.test('refused files are removed one by one', (t) =>
  growsLinearly(t, WORK['new files'], {
    async removed(state) {
      for (const name of state.names) await state.cache.remove(name).then(() => state.world.pause(20));
      await isAsAtFirst(state);
    },
  }),
);

t.test('every other file is accepted at a retry', (t) =>
  growsLinearly(t, WORK['new files'], {
    async retried({ t, world, cache, names }) {
      let tries = 0;
      refuse(world, 'create', () => ++tries > names.length || tries % 2 === 1);
      t.equal((await cache.vfs.sync()).length, names.length / 2);
    },
  }),
);

t.test('work that fails early in a retry is tried again if later work gets through', (t) =>
  World.run({}, async (world, cache) => {
    refuse(world, 'create');
    for (const name of 'ab') await cache.write(name, name);
    t.equal((await cache.vfs.sync()).length, 2);
    let tries = 0;
    refuse(world, 'create', () => ++tries === 1);
    t.same([await cache.vfs.sync(), world.snapshot()], [[], { a: 'a', b: 'b' }]);
  }),
);

t.test('a discard that meets the retry of its file waits for the answer', (t) =>
  World.run({ delayMs: 50 }, async (world, cache) => {
    refuse(world, 'create');
    for (const name of 'ab') await cache.write(name, name);
    t.equal((await cache.vfs.sync()).length, 2);
    while (cache.store.oplog.shipped(0, Infinity).length === 0) await world.pause(10);
    await discarded({ t, world, cache, files: {} });
  }),
);

import * as fs from 'node:fs';
import t from 'tap';
import { FsError } from '../../../../dist/base/errors.js';
import { Random } from '../../../simulation/random.js';
import { World } from '../../../simulation/world.js';

const lineOf = (writer, number, bytes = 30) => `${`${writer} ${number} `.padEnd(bytes - 2, writer)}$\n`;
const linesOf = (text) => text.match(/[^\n]*\n|[^\n]+$/g) ?? [];

const run = (log, body) =>
  World.run({ files: { log }, caches: 2, delayMs: 45 }, async (world, a, b) => {
    for (const cache of [a, b]) await cache.read('log');
    await body(world, a, b);
  });

/** Resolves to the new conflicts. */
const syncAll = async (a, b) => [...(await a.vfs.sync()), ...(await b.vfs.sync()), ...(await a.vfs.sync())];

t.test('the lines of two mounts and a program on the server all end up in the one file', (t) =>
  run('', async (world, a, b) => {
    for (let number = 0; number < 40; number++) {
      for (const cache of [a, b]) await cache.append('log', lineOf(cache.name, number));
      world.outside((at) => fs.appendFileSync(at('log'), lineOf('s', number)));
      await world.pause(number % 8 === 0 ? 300 : 10);
    }
    t.strictSame(await syncAll(a, b), []);
    const { log, ...others } = world.snapshot();
    t.strictSame(others, {});
    for (const writer of 'abs') {
      const expected = Array.from({ length: 40 }, (_, number) => lineOf(writer, number));
      t.strictSame(
        linesOf(log).filter((line) => line[0] === writer),
        expected,
      );
    }
    t.strictSame([await a.read('log'), await b.read('log')], [log, log]);
  }),
);

t.test('a write across the edge of a window stays whole', (t) =>
  run('\n'.repeat((256 << 10) - 10), async (world, a, b) => {
    const writes = [];
    world.hooks.afterChange = (name) => name === 'write' && writes.push(fs.statSync(`${world.export}/log`).size);
    for (const cache of [a, b]) await cache.append('log', lineOf(cache.name, 0));
    await syncAll(a, b);
    t.strictSame(writes, [(256 << 10) + 20, (256 << 10) + 50]);
  }),
);

t.test('a write that the kernel splits at the end of a page stays whole', (t) =>
  run('\n'.repeat(4086), async (world, a, b) => {
    const line = lineOf('a', 0);
    await a.writeAt('log', 4086, line.slice(0, 10), { append: true });
    await world.pause(20);
    await b.append('log', lineOf('b', 0));
    await world.pause(100);
    await a.writeAt('log', 4096, line.slice(10), { append: true });
    await syncAll(a, b);
    t.equal(world.snapshot().log.slice(4086), lineOf('b', 0) + line);
  }),
);

t.test('a write that merely ends with a page is shipped soon, and at once for an fsync', (t) =>
  run('\n'.repeat(4086), async (world, a) => {
    await a.writeAt('log', 4086, lineOf('a', 0, 10), { append: true });
    await world.pause(400);
    t.equal(world.snapshot().log.length, 4096);
    await a.writeAt('log', 8182, lineOf('a', 1, 10), { append: true });
    const startMs = world.time.now;
    await a.vfs.fsync(await a.ino('log'));
    t.ok(world.time.now - startMs < 150);
  }),
);

const CONFLICTS = {
  'an append made offline': async (cache) => {
    await cache.goOffline();
    await cache.append('log', 'mine\n');
  },
  'an append that its session did not deliver': async (cache) => {
    await cache.append('log', 'mine\n');
    await cache.goOffline();
  },
  'a write at the end without O_APPEND': (cache) => cache.writeAt('log', 5, 'mine\n'),
  'an append that is then overwritten': async (cache) => {
    await cache.append('log', 'MINE\n');
    await cache.writeAt('log', 5, 'mine');
  },
};

for (const [name, mine] of Object.entries(CONFLICTS)) {
  t.test(`${name} is still a conflict`, (t) =>
    run('base\n', async (world, cache) => {
      await mine(cache);
      world.outside((at) => fs.appendFileSync(at('log'), 'theirs\n'));
      t.equal((await cache.comeOnline()).length, 1);
      t.strictSame(Object.values(world.snapshot()).sort(), ['base\nmine\n', 'base\ntheirs\n']);
    }),
  );
}

t.test('a full disk leaves no part of an append in the file', (t) =>
  run('base\n', async (world, cache) => {
    world.hooks.afterChange = (name) => {
      if (name !== 'write') return;
      fs.truncateSync(`${world.export}/log`, 7);
      throw new FsError('ENOSPC');
    };
    await cache.append('log', 'mine\n');
    await cache.vfs.sync();
    t.strictSame(world.snapshot(), { log: 'base\n' });
    world.hooks.afterChange = () => {};
    t.strictSame([await cache.vfs.sync(), world.snapshot()], [[], { log: 'base\nmine\n' }]);
  }),
);

for (const theirs of ['', 'theirs\n']) {
  t.test(`a crash leaves no part of an append in the file (${theirs ? 'moved' : 'in place'})`, (t) =>
    run('base\n', async (world, cache) => {
      const line = lineOf('a', 0, 6000);
      world.hooks.afterChange = (name) => {
        if (name !== 'write') return;
        fs.truncateSync(`${world.export}/log`, 4096);
        world.killController();
      };
      await cache.append('log', line);
      if (theirs) world.outside((at) => fs.appendFileSync(at('log'), theirs));
      await world.pause(200);
      world.hooks.afterChange = () => {};
      await world.startController();
      t.equal((await cache.vfs.sync()).length, theirs ? 1 : 0);
      t.strictSame(Object.values(world.snapshot()).sort(), [`base\n${line}`, ...(theirs ? [`base\n${theirs}`] : [])]);
    }),
  );
}

/** Resolves to the lines that were written. */
async function appendThroughFaults(world, caches, random) {
  const written = [];
  const arm = () => {
    const hook = random.pick(['beforeChange', 'afterChange']);
    world.hooks[hook] = (name) => name === 'write' && world.killController();
  };
  const heal = async () => {
    world.hooks.beforeChange = world.hooks.afterChange = () => {};
    for (const { wire } of caches) wire.up();
    if (!world.isServing) await world.startController();
  };
  for (let number = 0; number < 80; number++) {
    const cache = random.pick(caches);
    written.push(lineOf(cache.name, number, random.pick([30, 700, 5000])));
    await cache.append('log', written.at(-1));
    await world.pause(random.pick([0, 5, 30, 200, 1500]));
    if (random.chance(0.03)) cache.wire.cut();
    if (random.chance(0.03)) arm();
    if (random.chance(0.3)) await heal();
  }
  await heal();
  return written;
}

t.test('cuts and crashes lose and tear no line, and repeat lines only in reported copies', async (t) => {
  for (let seed = 1; seed <= 12; seed++) {
    await run('', async (world, a, b) => {
      const written = await appendThroughFaults(world, [a, b], new Random(seed));
      const copies = (await syncAll(a, b)).map(({ copyPath }) => copyPath);
      const files = world.snapshot();
      const found = new Set(Object.values(files).flatMap(linesOf));
      const lines = linesOf(files.log);
      t.strictSame(
        {
          lost: written.filter((line) => !found.has(line)),
          torn: [...found].filter((line) => !written.includes(line)),
          repeated: lines.length - new Set(lines).size,
          unreported: Object.keys(files).filter((name) => name !== 'log' && !copies.includes(name)),
          mounts: [await a.snapshot(), await b.snapshot()],
        },
        { lost: [], torn: [], repeated: 0, unreported: [], mounts: [files, files] },
        `seed ${seed}`,
      );
    });
  }
});

t.test('a writer that waits for room behind half an append and a refusal lets time pass', (t) =>
  World.run({ files: { log: 'x' }, settings: { limit: { bytes: 1 << 20 } } }, async (world, cache) => {
    await cache.snapshot();
    world.hooks.beforeChange = (call) => {
      if (call === 'create') throw Object.assign(new Error('denied'), { code: 'EACCES' });
    };
    await cache.write('refused', 'x');
    await world.pause(100);
    await cache.vfs.write(await cache.ino('log'), 1, Buffer.alloc(4095, 'a'), { append: true }, cache.caller);
    for (let offset = 4096; offset < 2 << 20; offset += 1 << 18)
      await cache.writeAt('log', offset, 'b'.repeat(1 << 18));
    t.match(await cache.vfs.sync(), [{ kind: 'refused' }]);
    t.ok(world.snapshot().log === (await cache.read('log')));
  }),
);

import { fileURLToPath } from 'node:url';
import { isExpected } from '../../../dist/base/errors.js';
import { Random } from '../../simulation/random.js';
import { World } from '../../simulation/world.js';

export const FILES = { x: '00000000', y: '00000000' };
const FAULTS = 12;

/** Resolves to a worker that reads and writes by inode number, as a program with open files does. */
export async function work(world, cache, random, isOver) {
  const inos = { x: await cache.ino('x'), y: await cache.ino('y') };
  for (const ino of Object.values(inos)) cache.vfs.hold(ino);
  const number = world.caches.indexOf(cache) + 1;
  const calls = [];
  return async () => {
    while (!isOver()) {
      const [kind, file] = [random.pick(['read', 'write']), random.pick(['x', 'y'])];
      const call = { kind, file, value: number * 1_000_000 + calls.length, start: world.time.now };
      const bytes = Buffer.from(String(call.value).padStart(8, '0'));
      try {
        if (kind === 'write') await cache.vfs.write(inos[file], 0, bytes, {}, cache.caller);
        else call.value = Number(await cache.vfs.read(inos[file], 0, 8));
      } catch (error) {
        if (!isExpected(error)) throw error;
        call.failed = true;
      }
      calls.push({ ...call, end: world.time.now });
      await world.pause(call.failed ? 500 : 1 + random.below(200));
    }
    return calls;
  };
}

async function fault(world, random) {
  const { wire } = random.pick(world.caches);
  const kind = random.pick(['cut', 'silence', 'up', 'down', 'restart']);
  if (kind === 'restart') world.killController();
  else if (kind === 'cut' || kind === 'silence') wire[kind]();
  else wire.losing.add(kind);
  await world.pause(random.below(7000));
  if (kind === 'restart') await world.startController();
  wire.up();
  await world.pause(random.below(3000));
}

/** Three strict caches read and write through faults, in simulated time. Resolves to the history and the export. */
export async function simulateStrict(seed) {
  const random = new Random(seed);
  let result;
  await World.run({ files: FILES, caches: 3, settings: { strict: true } }, async (world, ...caches) => {
    let isOver = false;
    const workers = await Promise.all(caches.map((cache) => work(world, cache, random, () => isOver)));
    for (const { wire } of caches) wire.delayMs = () => 1 + random.below(60);
    const history = Promise.all(workers.map((run) => run()));
    for (let count = 0; count < FAULTS; count++) await fault(world, random);
    await world.pause(15_000);
    isOver = true;
    result = { history: await history, names: Object.keys(world.snapshot()) };
  });
  return result;
}

// Usage: simulate.js COUNT. Prints the results of the first seeds as JSON.
if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const results = [];
  for (let seed = 1; seed <= Number(process.argv[2]); seed++) results.push(await simulateStrict(seed));
  console.log(JSON.stringify(results));
}

import t from 'tap';
import { Applier } from '../../dist/controller/applier.js';
import { Merger } from '../../dist/vfs/merger.js';
import { Refusals } from '../../dist/vfs/refusals.js';
import { simulate } from './simulate.js';

const QUICK_SEEDS = 25;

t.test('quick seeds', async (t) => {
  for (let seed = 1; seed <= QUICK_SEEDS; seed++) await t.resolves(simulate(seed), `seed ${seed}`);
});

t.test('a seed replays the same steps', async (t) => {
  const traces = [[], []];
  for (const trace of traces) await simulate(3, (line) => trace.push(line));
  t.ok(traces[0].length > 100);
  t.same(traces[0], traces[1]);
});

const PLANTED_FAULTS = {
  'a cache that drops what the server refuses': {
    place: [Refusals.prototype, 'refused'],
    fault: () => () => {},
    found: /lost|differs|no progress/,
  },
  'a controller that forgets to tell of an operation': {
    place: [Applier.prototype, 'echo'],
    fault: () => () => {},
    found: /differs/,
  },
  'a cache that misses removed names': {
    place: [Merger.prototype, 'entry'],
    fault: (entry) =>
      function (place, object) {
        if (object) entry.call(this, place, object);
      },
    found: /differs|no progress|ENOENT|Stale/,
  },
};

for (const [name, { place, fault, found }] of Object.entries(PLANTED_FAULTS)) {
  t.test(`it catches ${name}`, async (t) => {
    const [owner, method] = place;
    const original = owner[method];
    owner[method] = fault(original);
    t.teardown(() => (owner[method] = original));
    const search = async () => {
      for (let seed = 1; seed <= QUICK_SEEDS; seed++) await simulate(seed);
    };
    await t.rejects(search, { message: found });
  });
}

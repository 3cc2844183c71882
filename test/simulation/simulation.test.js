import t from 'tap';
import { Applier } from '../../dist/controller/apply/applier.js';
import { Durability } from '../../dist/controller/durability/durability.js';
import { ExportRoot } from '../../dist/controller/tracking/export-root.js';
import { UnflushedOperations } from '../../dist/store/unflushed.js';
import { Merger } from '../../dist/vfs/cache/merger.js';
import { ConflictPolicy } from '../../dist/vfs/journaled/conflicts/policy.js';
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
    place: [ConflictPolicy.prototype, 'refused'],
    fault: () => () => {},
    found: /lost|differs|no progress/,
  },
  'a controller that forgets to tell of an operation': {
    place: [Applier.prototype, 'echo'],
    fault: () => () => {},
    found: /differs/,
  },
  'a cache that lets go of operations before they are durable': {
    place: [UnflushedOperations.prototype, 'add'],
    fault: () => () => {},
    found: /lost|differs/,
  },
  'a controller that cannot tell that its machine was restarted': {
    place: [Durability.prototype, 'verifier'],
    fault: () => 'always the same',
    found: /lost|differs|conflict/,
  },
  'a controller that takes any folder for its export': {
    place: [ExportRoot.prototype, 'attach'],
    fault: (attach) =>
      function () {
        return attach.call(this, true);
      },
    found: /written to|lost|conflict/,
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
    const original = Object.getOwnPropertyDescriptor(owner, method);
    Object.defineProperty(owner, method, { value: fault(original.value), configurable: true });
    t.teardown(() => Object.defineProperty(owner, method, original));
    const search = async () => {
      for (let seed = 1; seed <= QUICK_SEEDS; seed++) await simulate(seed);
    };
    await t.rejects(search, { message: found });
  });
}

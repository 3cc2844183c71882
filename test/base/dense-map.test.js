import t from 'tap';
import { DenseMap } from '../../dist/base/dense-map.js';
import { Random } from '../simulation/random.js';

t.test('it holds what a Map holds', async (t) => {
  const [random, dense, map] = [new Random(1), new DenseMap(), new Map()];
  const keys = [0, 2 ** 40].flatMap((first) => Array.from({ length: 100 }, (_, index) => first + index));
  for (const chanceToSet of [0.8, 0.02, 0]) {
    for (let step = 0; step < 5000; step++) {
      const [key, value, isSet] = [random.pick(keys), random.pick([0, 1, 2 ** 53 - 1]), random.chance(chanceToSet)];
      for (const each of [dense, map]) each[isSet ? 'set' : 'delete'](key, value);
    }
    const contents = (each) => [keys.map((key) => [each.has(key), each.get(key)]), [...each.keys()].sort()];
    t.strictSame(contents(dense), contents(map));
  }
});

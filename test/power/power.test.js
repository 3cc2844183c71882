import t from 'tap';
import { cutUnderLoad } from './cuts.js';
import { LAYOUTS } from './power-rig.js';

for (const [seed, layout] of LAYOUTS.entries()) {
  t.test(`power cuts under load lose nothing and repeat nothing (${layout})`, async (t) => {
    const { cuts, faults, steps } = await cutUnderLoad({ cuts: 3, seed, layout }, t);
    t.same(faults, [], 'no faults', { steps: steps.join('\n') });
    t.equal(cuts, 3);
  });
}

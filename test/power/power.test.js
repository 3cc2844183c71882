import t from 'tap';
import { cutUnderLoad } from './cuts.js';
import { LAYOUTS } from './power-rig.js';

const CUTS = 3;

t.test('power cuts under load lose nothing and repeat nothing', async (t) => {
  let lossyCuts = 0;
  for (const [seed, layout] of LAYOUTS.entries()) {
    const result = await cutUnderLoad({ cuts: CUTS, seed, layout });
    t.same(result.faults, [], layout, { steps: result.steps.join('\n') });
    lossyCuts += result.lossyCuts;
  }
  t.ok(lossyCuts > 0, 'some of the cuts took writes back');
});

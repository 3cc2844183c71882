import t from 'tap';
import { killUnderLoad, NO_FAULTS } from './kills.js';

t.test('SIGKILLs of either side under load lose nothing and repeat nothing', async (t) => {
  const { acknowledged, faults } = await killUnderLoad(10, t);
  t.ok(acknowledged >= 10);
  t.strictSame(faults, NO_FAULTS);
});

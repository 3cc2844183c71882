import t from 'tap';
import { ConflictSettler } from '../../dist/vfs/journaled/settling/settler.js';
import { runScript } from '../simulation/run-script.js';
import { simulate } from './simulate.js';

const QUICK_SEEDS = 60;

t.test('quick seeds agree with the model', async (t) => {
  t.equal(await runScript('../model/soak.js', String(QUICK_SEEDS)), `${QUICK_SEEDS} seeds, 0 failed`);
});

t.test('the model catches a cache that judges each refusal alone', async (t) => {
  t.capture(ConflictSettler.prototype, 'settle', async function (_, shipping) {
    shipping.unship();
    Object.defineProperty(this, 'isDue', { value: false });
  });
  let failure;
  for (let seed = 1; seed <= QUICK_SEEDS && !failure; seed++) failure = await simulate(seed).catch((error) => error);
  t.match(failure?.message, /^the (export|conflicts) differs? from the model/);
});

import t from 'tap';
import { acceptance, casesWithout } from '../../mount/acceptance.js';
import { diodRig } from '../../support/foreign.js';

t.test('close-to-open on diod', async (t) =>
  acceptance(t, await diodRig(t, { mounts: 2 }), casesWithout('controller', 'caching')),
);

import t from 'tap';
import { acceptance, casesWithout } from '../mount/acceptance.js';
import { upstreamRig } from '../support/foreign.js';

t.test('a controller in front of diod', async (t) =>
  acceptance(t, await upstreamRig(t, { mounts: 2 }), casesWithout('watching', 'caching')),
);

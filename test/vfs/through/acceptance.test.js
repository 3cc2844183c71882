import t from 'tap';
import { acceptance } from '../../mount/acceptance.js';
import { POSIX_CASES } from '../../mount/posix-cases.js';
import { PROGRAM_CASES } from '../../mount/program-cases.js';
import { diodRig, upstreamRig } from '../../support/foreign.js';
import { Rig } from '../../support/rig.js';

const casesWithout = (...needs) => [...POSIX_CASES, ...PROGRAM_CASES].filter(({ relies }) => !needs.includes(relies));

t.test('a controller in front of diod', async (t) =>
  acceptance(t, await upstreamRig(t, { mounts: 2 }), casesWithout('watching', 'caching')),
);
t.test('close-to-open on diod', async (t) =>
  acceptance(t, await diodRig(t, { mounts: 2 }), casesWithout('controller', 'caching')),
);
t.test('none on a controller', async (t) =>
  acceptance(
    t,
    await Rig.start(t, { mounts: 2, mount: ['--coherence', 'none'] }),
    POSIX_CASES.filter(({ relies }) => relies !== 'caching'),
  ),
);

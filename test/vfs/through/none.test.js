import t from 'tap';
import { acceptance } from '../../mount/acceptance.js';
import { POSIX_CASES } from '../../mount/posix-cases.js';
import { Rig } from '../../support/rig.js';

t.test('none on a controller', async (t) =>
  acceptance(
    t,
    await Rig.start(t, { mounts: 2, mount: ['--coherence', 'none'] }),
    POSIX_CASES.filter(({ relies }) => relies !== 'caching'),
  ),
);

import t from 'tap';
import { Rig } from '../support/rig.js';
import { acceptance, CASES } from './acceptance.js';

t.test('the direct driver', async (t) =>
  acceptance(t, await Rig.start(t, { mount: ['--driver', 'direct'], mounts: 2 }), CASES),
);

import t from 'tap';
import { Rig } from '../support/rig.js';
import { acceptance, CASES } from './acceptance.js';

t.test('the fuse-native driver', async (t) =>
  acceptance(t, await Rig.start(t, { mount: ['--driver', 'fuse-native'], mounts: 2 }), CASES),
);

import t from 'tap';
import { acceptance, CASES } from './acceptance.js';

t.test('the fuse-native driver', (t) => acceptance(t, 'fuse-native', CASES));

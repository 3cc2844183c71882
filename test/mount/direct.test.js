import t from 'tap';
import { acceptance, CASES } from './acceptance.js';

t.test('the direct driver', (t) => acceptance(t, 'direct', CASES));

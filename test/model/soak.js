// Usage: soak.js COUNT [FIRST]. Runs COUNT seeds on all cores. With a count of 1, it prints every step.
import { runSeeds } from '../simulation/seeds.js';
import { simulate } from './simulate.js';

await runSeeds({ simulate, name: 'model-seed' });

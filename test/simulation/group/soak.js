// Usage: soak.js COUNT [FIRST]. Runs COUNT seeds of a server group on all cores. With a count of 1, it prints every step.
import { runSeeds } from '../seeds.js';
import { simulateGroup } from './simulate.js';

await runSeeds({ simulate: simulateGroup, name: 'group-seed' });

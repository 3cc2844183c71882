// Usage: scoped-soak.js COUNT [FIRST]. Like soak.js, for caches that are confined to a subfolder.
import { simulateScoped } from './scoped.js';
import { runSeeds } from './seeds.js';

await runSeeds({ simulate: simulateScoped, name: 'scoped-seed' });

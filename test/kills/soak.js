// Usage: soak.js KILLS
import { deepStrictEqual } from 'node:assert';
import { killUnderLoad, NO_FAULTS } from './kills.js';

const kills = Number(process.argv[2]);
const { acknowledged, faults } = await killUnderLoad(kills);
deepStrictEqual(faults, NO_FAULTS);
console.log(`${kills} kills, ${acknowledged} files acknowledged, nothing lost`);

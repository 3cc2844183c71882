// Usage: planted-faults.js NAME. Plants that bug in the members, and prints which seed catches it.
import { fileURLToPath } from 'node:url';
import { Followers } from '../../../dist/group/leader/followers.js';
import { Member } from '../../../dist/group/member.js';
import { Registry } from '../../../dist/group/registry.js';
import { plantFault } from '../planting.js';
import { simulateGroup } from './simulate.js';

const LOSES_WRITES = { caughtBy: /^acknowledged writes were lost/, seedsToTry: 200 };
/** For a fault whose harm the other fences, and caches that send their work again, mostly undo. */
const GOES_BACK = { caughtBy: /^(acknowledged writes were lost|a strict read was stale)/, seedsToTry: 1000 };

let isHealed = false;

export const PLANTED_FAULTS = {
  'a leader that replies without waiting for its followers': {
    member: [Followers, 'untilSafe'],
    replace: () => async () => {},
    firstSeed: 169,
    ...LOSES_WRITES,
  },
  'a leader that does not check its epoch': {
    member: [Member, 'holdsEpoch'],
    // Without it to the end, a deposed leader would never follow, and the seed would fail before any loss could show.
    replace: (holdsEpoch) =>
      function (office) {
        return !isHealed || holdsEpoch.call(this, office);
      },
    firstSeed: 597,
    ...GOES_BACK,
  },
  'an election in which any member may stand': {
    member: [Registry, 'read'],
    replace: (read) =>
      async function () {
        const view = await read.call(this);
        if (view.record && !view.leader) view.record.inSync = view.record.members.map(({ name }) => name);
        // The floor alone would keep nearly all of them from leading.
        return { ...view, floor: undefined };
      },
    firstSeed: 547,
    ...GOES_BACK,
  },
};

export function simulate(seed) {
  isHealed = false;
  return simulateGroup(seed, (line) => (isHealed ||= line.endsWith('all is healed')));
}

if (process.argv[1] === fileURLToPath(import.meta.url)) await plantFault(PLANTED_FAULTS[process.argv[2]], simulate);

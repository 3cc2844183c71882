/** Shows that the checks of chaos.js can fail. */
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { runGroupChaos } from './chaos.js';

async function faultsOf(script, fault) {
  const main = fileURLToPath(new URL(script, import.meta.url));
  const options = { main, script: [fault], modes: ['journal'], etcdNodes: 1, overlap: 0, patience: 0 };
  return (await runGroupChaos(1, options)).faults.join('\n');
}

t.test('without the check of its epoch, a leader that has been replaced answers reads', async (t) => {
  t.match(await faultsOf('unfenced-main.js', 'isolateIdleLeader'), /stale read in round0: a lacks/);
});

t.test('if it also gives up on followers without etcd, it acknowledges writes that are lost', async (t) => {
  t.match(await faultsOf('reckless-main.js', 'isolateLeader'), /lost stock writes/);
});

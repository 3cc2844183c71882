import t from 'tap';
import { runGroupChaos } from './chaos.js';

t.test('a group loses nothing through failovers, a handover and a power cut of all', async (t) => {
  const script = ['killLeader', 'leaseEndsEarly', 'handover', 'freezeLeader', 'powerOfAll'];
  const modes = ['journal', 'strict', 'strict'];
  const { faults, counts } = await runGroupChaos(1, { script, modes, etcdNodes: 1, overlap: 0, patience: 0 });
  t.strictSame(faults, []);
  t.ok(counts.failovers >= 4, 'the leader changed');
});

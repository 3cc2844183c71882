import t from 'tap';
import { connectEtcd } from '../../dist/group/etcd/client.js';
import { startEtcd } from '../support/etcd.js';
import { eventually } from '../support/processes.js';

const server = await startEtcd({ nodes: 3, links: true, flags: ['--pre-vote'] });
t.teardown(() => server.stop());

function connect(t, urls) {
  const etcd = connectEtcd({ etcd: urls });
  t.teardown(() => etcd.close());
  return etcd;
}

/** An election on a busy machine may outlast a call. */
const answerOf = async (call) =>
  (
    await eventually(() =>
      call().then(
        (answer) => [answer],
        (error) => {
          if (error.code !== 'ENOTCONN') throw error;
        },
      ),
    )
  )[0];

t.test('a leader that is cut off from its peers renews no lease, and calls go on without it', async (t) => {
  const leader = await server.leader();
  const [alone, etcd] = [connect(t, [leader.url]), connect(t, [leader.url, ...server.urls])];
  const lease = await alone.grant(60);
  leader.isolate();
  const [renewed] = await Promise.all([
    answerOf(() => etcd.renew(lease)),
    t.rejects(alone.renew(lease), { code: 'ENOTCONN' }),
  ]);
  t.equal(renewed, true);
  leader.rejoin();
  t.equal(await answerOf(() => alone.renew(lease)), true);
});

const FAULTS = {
  frozen: [({ pid }) => process.kill(pid, 'SIGSTOP'), ({ pid }) => process.kill(pid, 'SIGCONT')],
  killed: [(node) => node.kill(), (node) => node.start()],
};

for (const [name, [strike, heal]] of Object.entries(FAULTS))
  t.test(`calls go on when the leader is ${name}`, async (t) => {
    const leader = await server.leader();
    const etcd = connect(t, [leader.url, ...server.urls]);
    const lease = await etcd.grant(60);
    await strike(leader);
    t.equal(await answerOf(() => etcd.renew(lease)), true);
    t.equal(await etcd.commit({ expect: {}, put: [{ key: `/jcfs/${name}`, value: name, lease }] }), true);
    await heal(leader);
    const healed = connect(t, [leader.url]);
    t.equal((await answerOf(() => healed.read(`/jcfs/${name}`))).size, 1);
  });

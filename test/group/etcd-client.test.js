import t from 'tap';
import { connectEtcd } from '../../dist/group/etcd/client.js';
import { startEtcd } from '../support/etcd.js';

const server = await startEtcd();
const etcd = connectEtcd({ etcd: server.urls });
t.teardown(() => {
  etcd.close();
  return server.stop();
});

const valuesOf = async (prefix) => [...(await etcd.read(prefix))].map(([key, { value }]) => `${key}=${value}`);

t.test('a transaction takes effect only if each key has the expected revision', async (t) => {
  const put = (value) => ['/jcfs/a/1', '/jcfs/a/é', '/jcfs/a0'].map((key) => ({ key, value }));
  t.equal(await etcd.commit({ expect: { '/jcfs/a/1': 0 }, put: put('ü') }), true);
  t.equal(await etcd.commit({ expect: { '/jcfs/a/1': 0 }, put: put('lost') }), false);
  t.same(await valuesOf('/jcfs/a/'), ['/jcfs/a/1=ü', '/jcfs/a/é=ü']);
  const { revision } = (await etcd.read('/jcfs/a/')).get('/jcfs/a/1');
  t.equal(await etcd.commit({ expect: { '/jcfs/a/1': revision + 1 }, remove: ['/jcfs/a/é'] }), false);
  t.equal(await etcd.commit({ expect: { '/jcfs/a/1': revision }, remove: ['/jcfs/a/1'] }), true);
  t.same(await valuesOf('/jcfs/a/'), ['/jcfs/a/é=ü']);
});

t.test('a key ends with its lease, and an ended lease is good for nothing', async (t) => {
  const lease = await etcd.grant(60);
  const put = [
    { key: '/jcfs/b/plain', value: '1' },
    { key: '/jcfs/b/leased', value: '1', lease },
  ];
  t.equal(await etcd.commit({ expect: {}, put }), true);
  t.equal(await etcd.renew(lease), true);
  await etcd.revoke(lease);
  await etcd.revoke(lease);
  t.equal(await etcd.renew(lease), false);
  t.equal(await etcd.commit({ expect: {}, put: put.map((each) => ({ ...each, value: '2' })) }), false);
  t.same(await valuesOf('/jcfs/b/'), ['/jcfs/b/plain=1']);
});

t.test('a call fails in one line while etcd is down, and the lease outlives the restart', async (t) => {
  const lease = await etcd.grant(60);
  await server.nodes[0].kill();
  const message = `cannot reach etcd at ${server.urls[0]} (connection refused)`;
  await t.rejects(etcd.renew(lease), { code: 'ENOTCONN', message });
  await server.nodes[0].start();
  t.equal(await etcd.renew(lease), true);
});

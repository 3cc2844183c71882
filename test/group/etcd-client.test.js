import t from 'tap';
import { connectEtcd } from '../../dist/group/etcd/client.js';
import { startEtcd } from '../support/etcd.js';
import { eventually, succeed } from '../support/processes.js';
import { LinkProxy } from '../support/proxy.js';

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

t.test('a dead connection is replaced, and a frozen server is left with no sockets', async (t) => {
  const secure = await startEtcd({ tls: true });
  const link = await LinkProxy.start(Number(new URL(secure.urls[0]).port));
  const client = connectEtcd({ ...secure.options, etcd: [`https://127.0.0.1:${link.port}`] });
  t.teardown(() => {
    client.close();
    link.close();
    return secure.stop();
  });
  // The handshake is lost, as when the server's machine stops at that moment.
  link.filter = () => false;
  await t.rejects(client.read('/jcfs/'), { code: 'ENOTCONN', message: /\(no answer\)$/ });
  link.filter = () => true;
  t.equal((await client.read('/jcfs/')).size, 0);
  const established = () => succeed('grep', ['-cE', `:0*${link.port.toString(16).toUpperCase()} 01 `, '/proc/net/tcp']);
  await eventually(async () => (await established()) === '1');
});

t.test('a transaction whose answer is lost is not repeated, nor reported as refused', async (t) => {
  const link = await LinkProxy.start(Number(new URL(server.urls[0]).port));
  const client = connectEtcd({ etcd: [`http://127.0.0.1:${link.port}`] });
  t.teardown(() => (client.close(), link.close()));
  let isSent = false;
  link.filter = (chunk, direction) => (direction === 'up' ? ((isSent ||= chunk.includes('/jcfs/c/')), true) : !isSent);
  const outcome = client
    .commit({ expect: { '/jcfs/c/1': 0 }, put: [{ key: '/jcfs/c/1', value: '1' }] })
    .catch((error) => error.code);
  await eventually(async () => (await valuesOf('/jcfs/c/')).length > 0);
  isSent = false;
  link.cut();
  link.up();
  t.equal(await outcome, 'ENOTCONN');
});

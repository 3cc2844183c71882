import { once } from 'node:events';
import { connect } from 'node:net';
import t from 'tap';
import { FsError } from '../../dist/base/errors.js';
import { silentLog } from '../../dist/base/log.js';
import { SyntheticNode } from '../../dist/controller/9p/synthetic-node.js';
import { StyxClient } from '../../dist/styx/client.js';
import { ServerConnection } from '../../dist/styx/server/connection.js';
import { streamPair } from '../../dist/styx/transport.js';
import { eventually } from '../support/processes.js';
import { attach, openFile, readFile, ROOT_FID, startController, walkTo } from '../support/styx.js';

/** Serves one file whose reads wait until the test ends them. */
async function blockingFile(t, { heedsFlush }) {
  const reads = [];
  const read = (_, __, signal) =>
    new Promise((resolve, reject) => {
      reads.push((text) => resolve(Buffer.from(text)));
      if (heedsFlush) signal.addEventListener('abort', () => reject(new FsError('EINTR')));
    });
  const root = new SyntheticNode({ children: { file: { mode: 0o400, open: () => ({ read }) } } });
  const [ours, theirs] = streamPair();
  new ServerConnection(theirs, { attach: async () => root }, silentLog);
  const client = new StyxClient(ours);
  t.teardown(() => client.close());
  await client.negotiate();
  await client.attach(client.newFid(), '');
  return { client, reads, fid: await openFile(client, 'file') };
}

t.test('a flush ends a blocked read, and a flushed read that waits behind it never starts', async (t) => {
  const { client, reads, fid } = await blockingFile(t, { heedsFlush: true });
  const [first, second] = [new AbortController(), new AbortController()];
  const results = [first, second].map(({ signal }) => client.read(fid, 0, 9, signal).catch(({ code }) => code));
  await walkTo(client, 'file');
  second.abort();
  t.equal(await results[1], 'EINTR');
  first.abort();
  t.equal(await results[0], 'EINTR');
  t.equal(reads.length, 1);
  await t.resolves(client.request('flush', { oldtag: 999 }), 'an unknown tag is flushed at once');
});

t.test('a request that completes anyway is answered before its flush', async (t) => {
  const { client, reads, fid } = await blockingFile(t, { heedsFlush: false });
  const abort = new AbortController();
  const reading = client.read(fid, 0, 9, abort.signal);
  await eventually(() => reads.length === 1);
  abort.abort();
  await walkTo(client, 'file');
  reads[0]('done');
  t.equal(String(await reading), 'done');
});

t.test('walk, open, read and clunk work in one flight', async (t) => {
  const client = await attach(t, (await startController(t, { 'd/f': 'hello' })).port);
  const fid = client.newFid();
  const flight = [
    client.walk(ROOT_FID, fid, ['d', 'f']),
    client.request('lopen', { fid, flags: 0 }),
    client.read(fid, 0, 99),
    client.request('clunk', { fid }),
  ];
  t.equal(String((await Promise.all(flight))[2]), 'hello');
});

t.test('the rules for fids and walks', async (t) => {
  const client = await attach(t, (await startController(t, { 'd/f': '' })).port, { dialect: '9P2000' });
  const walk = (newfid, ...names) => client.request('walk', { fid: ROOT_FID, newfid, names });
  t.equal((await walk(50, 'd', 'none')).qids.length, 1);
  await t.rejects(client.request('clunk', { fid: 50 }), { code: 'EBADF' }, 'a partial walk makes no fid');
  await t.rejects(walk(50, 'none'), { code: 'ENOENT' });
  await t.rejects(walk(50, ...Array(17).fill('..')), { code: 'E2BIG' });
  await walk(50, 'd', 'f');
  await t.rejects(walk(50, 'd'), { code: 'EBADF' }, 'a fid in use');
  await t.rejects(client.read(50, 0, 1), { code: 'EBADF' }, 'a fid that is not open');
});

t.test('a name with a slash, or a dot name, is refused', async (t) => {
  const client = await attach(t, (await startController(t, { 'd/f': 'kept' })).port);
  for (const name of ['d/f', '..', '.', '', 'a\0b']) {
    await t.rejects(client.request('mkdir', { fid: ROOT_FID, name, mode: 0o755, gid: 0 }), { code: 'EINVAL' });
    await t.rejects(client.request('unlinkat', { fid: ROOT_FID, name, flags: 0 }), { code: 'EINVAL' });
    await t.rejects(client.request('renameat', { fid: ROOT_FID, name: 'd', otherFid: ROOT_FID, newName: name }), {
      code: 'EINVAL',
    });
  }
  await t.rejects(client.walk(ROOT_FID, 9, ['d/f']), { code: 'EINVAL' });
  t.equal(await readFile(client, 'd/f'), 'kept');
});

t.test('a malformed or oversized frame gets an error, and costs nobody else anything', async (t) => {
  const { port } = await startController(t, { f: 'served' });
  const bystander = await attach(t, port);
  const frames = {
    oversized: 'ffffff7f64ffff',
    undersized: '03000000',
    'cut short': '0900000064ffff0000',
    'of no known type': '07000000020100',
  };
  for (const [name, hex] of Object.entries(frames)) {
    const socket = connect(port, '127.0.0.1');
    socket.write(Buffer.from(hex, 'hex'));
    const [reply] = await once(socket, 'data');
    socket.destroy();
    t.equal(reply[4], 107, `a frame that is ${name}`);
  }
  t.equal(await readFile(bystander, 'f'), 'served');
});

import * as fs from 'node:fs';
import t from 'tap';
import { Reader } from '../../dist/base/bytes.js';
import { direntLayout } from '../../dist/styx/messages.js';
import { run, succeed } from '../support/processes.js';
import { plant, scratchFor } from '../support/scratch.js';
import { attach, freePort, openFile, readFile, ROOT_FID, startController, startDiod, walkTo } from '../support/styx.js';

/** The same conversation with diod and with the controller, checked against the folder. */
async function converse(t, client, folder) {
  const gid = process.getgid();
  await client.request('mkdir', { fid: ROOT_FID, name: 'd', mode: 0o750, gid });
  const [fid, d] = [await walkTo(client, 'd'), await walkTo(client, 'd')];
  await client.request('lcreate', { fid, name: 'f', flags: 2, mode: 0o640, gid });
  await Promise.all([client.write(fid, 0, Buffer.from('pipe')), client.write(fid, 4, Buffer.from('lined'))]);
  const mtime = { seconds: 1234n, nanoseconds: 5n };
  await client.request('setattr', { fid, valid: 0x120, mode: 0, uid: 0, gid: 0, size: 0n, atime: mtime, mtime });
  t.hasStrict(await client.request('getattr', { fid, mask: 0x7ffn }), { mode: 0o100640, size: 9n, nlink: 1n, mtime });
  await client.request('symlink', { fid: d, name: 'l', target: 'f', gid });
  await client.request('link', { fid: d, otherFid: fid, name: 'g' });
  await client.request('rename', { fid: await walkTo(client, 'd/g'), otherFid: ROOT_FID, name: 'h' });
  t.strictSame(await client.request('readlink', { fid: await walkTo(client, 'd/l') }), { target: 'f' });
  t.equal(await readFile(client, 'h'), 'pipelined');
  t.equal(fs.readFileSync(`${folder}/d/l`, 'utf8'), 'pipelined');
  const { data } = await client.request('readdir', { fid: await openFile(client, 'd'), offset: 0n, count: 999 });
  const names = [];
  for (const reader = new Reader(data); reader.left > 0;) names.push(direntLayout.read(reader).name);
  t.strictSame(names.filter((name) => name !== '.' && name !== '..').sort(), ['f', 'l']);
  t.equal((await client.request('statfs', { fid: d })).blocks, fs.statfsSync(folder, { bigint: true }).blocks);
  await client.request('remove', { fid: await walkTo(client, 'h') });
  await t.rejects(walkTo(client, 'h'), { code: 'ENOENT' });
}

t.test("jcfs's client talks to diod", async (t) => {
  const [folder, port] = [scratchFor(t), await freePort()];
  const diod = await startDiod(folder, port);
  t.teardown(() => diod.stop('SIGKILL'));
  await converse(t, await attach(t, port, { aname: folder }), folder);
});

t.test('the controller answers as diod does', async (t) => {
  const { folder, port } = await startController(t);
  await converse(t, await attach(t, port), folder);
});

t.test('diodcat and diodls talk to the controller', async (t) => {
  const { folder, port } = await startController(t);
  const large = 'line\n'.repeat(100_000);
  plant(folder, { 'd/large': large, 'd/small': 'small\n' });
  const at = (aname) => ['-s', `127.0.0.1:${port}`, '-a', aname];
  t.equal(`${await succeed('diodcat', [...at(folder), 'd/small', 'd/large'])}\n`, `small\n${large}`);
  t.match(await succeed('diodls', [...at('/'), '-l', 'd']), / 500000 .*large/);
  t.match(await run('diodcat', [...at('/'), 'none']), { stderr: /No such file/ });
  t.hasStrict(JSON.parse(await succeed('diodcat', [...at('#jcfs'), 'identity'])), { jcfs: 1, readOnly: false });
});

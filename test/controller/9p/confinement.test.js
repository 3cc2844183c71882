import * as fs from 'node:fs';
import t from 'tap';
import { startUntil } from '../../support/processes.js';
import { plant } from '../../support/scratch.js';
import { attach, openFile, readFile, ROOT_FID, startController, walkTo } from '../../support/styx.js';

async function exportBesideSecret(t) {
  const server = await startController(t, { 'd/f': 'inside' });
  plant(server.root, { 'secret/f': 'secret' });
  return { ...server, client: await attach(t, server.port) };
}

const qidOf = async (client, path) =>
  (await client.request('getattr', { fid: await walkTo(client, path), mask: 0n })).qid;

t.test('".." stops at the root, and other exports do not exist', async (t) => {
  const { client, root } = await exportBesideSecret(t);
  t.equal(await readFile(client, '../../d/f'), 'inside');
  await t.rejects(readFile(client, '../secret/f'), { code: 'ENOENT' });
  for (const aname of ['..', '../secret', `${root}/secret`])
    await t.rejects(client.attach(client.newFid(), aname), { code: 'ENOENT' });
});

t.test('no request follows a symlink', async (t) => {
  const { client, root, folder } = await exportBesideSecret(t);
  fs.symlinkSync(`${root}/secret`, `${folder}/folder-link`);
  fs.symlinkSync('../secret/f', `${folder}/file-link`);
  const before = fs.statSync(`${root}/secret/f`);
  await t.rejects(readFile(client, 'folder-link/f'), { code: 'ENOENT' });
  await t.rejects(openFile(client, 'file-link', 2), { code: 'ELOOP' });
  await t.rejects(
    client.request('lcreate', { fid: await walkTo(client, ''), name: 'file-link', flags: 0o1002, mode: 0o644, gid: 0 }),
    { code: 'ELOOP' },
  );
  await t.rejects(
    client.request('mkdir', { fid: await walkTo(client, 'folder-link'), name: 'made', mode: 0o755, gid: 0 }),
    { code: 'ENOTDIR' },
  );
  const [fid, time] = [await walkTo(client, 'file-link'), { seconds: 1n, nanoseconds: 0n }];
  const change = (valid) =>
    client.request('setattr', { fid, valid, mode: 0o777, uid: 0, gid: 0, size: 0n, atime: time, mtime: time });
  await t.rejects(change(0x8), { code: 'EINVAL' });
  await change(0x121);
  await client.request('link', { fid: ROOT_FID, otherFid: fid, name: 'second' });
  t.strictSame(fs.statSync(`${root}/secret/f`), before);
  t.strictSame(fs.readdirSync(`${root}/secret`), ['f']);
});

t.test('a folder that is swapped for a symlink during walks leads nowhere else', async (t) => {
  const { client, root, folder } = await exportBesideSecret(t);
  fs.symlinkSync(`${root}/secret`, `${folder}/other`);
  const swap = `import ctypes\nprint('swapping', flush=True)\nwhile True: ctypes.CDLL(None).renameat2(-100, b'd', -100, b'other', 2)`;
  const swapper = await startUntil('python3', ['-c', swap], /swapping/, { cwd: folder });
  const seen = new Set();
  try {
    // On a busy machine the swapper can be off its core for many reads, so they go on until both outcomes are seen.
    for (let count = 0; count < 300 || (seen.size < 2 && count < 30_000); count++)
      seen.add(await readFile(client, 'd/f').catch(() => 'refused'));
  } finally {
    await swapper.stop('SIGKILL');
  }
  t.strictSame([...seen].sort(), ['inside', 'refused']);
});

t.test('an id follows its object within the export, and no further', async (t) => {
  const { client, port, root, folder } = await exportBesideSecret(t);
  const control = await attach(t, port, { aname: '#jcfs' });
  const [{ path: id }, fid] = [await qidOf(client, 'd/f'), await walkTo(client, 'd')];
  fs.renameSync(`${folder}/d`, `${folder}/e`);
  t.equal(await readFile(control, `objects/${id}`), 'inside');
  await t.rejects(readFile(control, 'objects/1/../secret/f'), { code: 'ENOENT' });
  fs.renameSync(`${folder}/e`, `${root}/secret/e`);
  await t.rejects(readFile(control, `objects/${id}`), { code: 'ENOENT' });
  await t.rejects(client.walk(fid, client.newFid(), ['..']), { code: 'ENOENT' }, 'a fid does not follow it either');
});

t.test('an id is never given out twice, and a version moves with each change', async (t) => {
  const { client, folder } = await exportBesideSecret(t);
  const first = await qidOf(client, 'd/f');
  fs.writeFileSync(`${folder}/d/f`, 'INSIDE');
  const second = await qidOf(client, 'd/f');
  t.strictSame([first.version, second.path, second.version > first.version], [1, first.path, true]);
  fs.unlinkSync(`${folder}/d/f`);
  fs.writeFileSync(`${folder}/d/f`, 'INSIDE');
  t.not((await qidOf(client, 'd/f')).path, first.path);
});

t.test('a state folder inside the export is kept out of it', async (t) => {
  const { folder } = await startController(t, { f: '' });
  const client = await attach(t, (await startController(t, {}, { folder, stateDir: `${folder}/state` })).port);
  t.ok(fs.existsSync(`${folder}/state/state.db`));
  await t.rejects(walkTo(client, 'state'), { code: 'ENOENT' });
});

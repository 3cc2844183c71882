import t from 'tap';
import { Reader } from '../../dist/base/bytes.js';
import { forEachAtOnce } from '../../dist/base/waiting.js';
import { UNCHANGED_STAT } from '../../dist/styx/classic-stat.js';
import { statLayout } from '../../dist/styx/messages.js';
import { MAX_FIDS, MAX_REOPENABLE_FILES } from '../../dist/styx/server/fid-table.js';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { manyFiles } from '../support/scratch.js';
import { attach, openFile, ROOT_FID, startRelay, walkTo } from '../support/styx.js';
import {
  ageFids,
  clone,
  create,
  createCached,
  descriptorsOf,
  DIALECTS,
  keepFids,
  openClone,
  sizeOf,
} from './habits.js';

const needsRoot = { skip: process.getuid() !== 0 && 'needs root' };
const DMDIR = 0x80000000;

/** A controller, and a relay of it in each of the modes. `sync` gets a relay's changes to the export, and the export's to it. */
async function serversOf(rig, ...modes) {
  const servers = [{ title: 'serve', port: rig.port, pid: rig.server.child.pid, sync: async () => {} }];
  for (const mode of modes) {
    const { port, child, cache } = await startRelay(rig, '--coherence', mode);
    servers.push({ title: `relay-${mode}`, port, pid: child.pid, sync: () => rig.jcfs('sync', cache) });
  }
  return servers;
}

function recordsIn(data, dialect) {
  const [records, layout] = [[], statLayout(dialect)];
  for (const reader = new Reader(data); reader.left > 0;) records.push(layout.read(reader));
  return records;
}

/** Reads on until the buffer is full or a reply is empty. */
async function fill(client, fid, offset, room) {
  const parts = [];
  for (let data; room > 0 && (data = await client.read(fid, offset, room)).length > 0; room -= data.length) {
    parts.push(data);
    offset += data.length;
  }
  return Buffer.concat(parts);
}

t.test('under the older dialects', async (t) => {
  const rig = await Rig.start(t, { files: manyFiles(3000, 3000), mounts: 0 });
  for (const { title, port, sync } of await serversOf(rig, 'journal')) {
    for (const dialect of ['9P2000', '9P2000.u']) {
      await t.test(`a large folder is listed by a client that fills its buffer (${title}, ${dialect})`, async (t) => {
        const client = await attach(t, port, { dialect });
        const fid = await openFile(client, 'd0');
        const buffers = [];
        for (let offset = 0, data; (data = await fill(client, fid, offset, 8168)).length > 0; offset += data.length)
          buffers.push(data);
        t.equal(new Set(recordsIn(Buffer.concat(buffers), dialect).map(({ name }) => name)).size, 3000);
        t.strictSame(await fill(client, fid, buffers[0].length, 8168), buffers[1], 'seekdir goes back');
        await t.rejects(client.read(fid, 1, 8168), { code: 'ESPIPE' });
        await t.rejects(
          client.read(fid, 0, 20),
          { code: 'EINVAL' },
          'a small buffer is not told that the folder is empty',
        );
        await t.resolves(clone(client, fid, ['f0']), 'an open fid can be walked from');
      });
    }

    await t.test(`a fid stays with its own link of a file (${title})`, async (t) => {
      const client = await attach(t, port, { dialect: '9P2000.u' });
      const linkCount = async (fid) => (await client.request('stat', { fid })).stat.extension;
      const rename = (fid, name) => client.request('wstat', { fid, stat: { ...UNCHANGED_STAT, name } });
      // The catalog and the cache each have their own idea of a file's first name.
      for (const [own, other] of [
        ['a', 'z'],
        ['z', 'a'],
      ]) {
        await rig.sh(`cd $S; rm -f a z; echo data >${own}; touch taken`).then(sync);
        const fid = await walkTo(client, own);
        t.equal(await linkCount(fid), '');
        const link = { name: other, perm: 0x01000000, mode: 0, extension: `${fid}\n` };
        await client.request('create', { fid: await clone(client, ROOT_FID), ...link });
        await ageFids(client);
        t.equal(await linkCount(fid), 'HARDLINKCOUNT 2');
        await t.rejects(rename(fid, 'taken'), { code: 'EEXIST' });
        await rename(fid, 'moved');
        await client.request('remove', { fid }).then(sync);
        t.equal(await rig.sh('cd $S; echo *'), ['d0', 'taken', other].sort().join(' '));
      }
    });
  }
});

t.test('a client keeps more fids than can be in use, and they hold no descriptors', async (t) => {
  const rig = await Rig.start(t, { files: manyFiles(1000, 100), mounts: 0 });
  for (const { title, port, pid, sync } of await serversOf(rig, 'journal')) {
    await sync();
    const client = await attach(t, port);
    const before = descriptorsOf(pid);
    const fids = await keepFids(client, 1000, 100);
    await ageFids(client, title === 'serve' ? MAX_FIDS : undefined);
    t.ok(descriptorsOf(pid) < before + 8, title);
    await rig.sh('mv $S/d0 $S/moved').then(sync);
    t.strictSame([await sizeOf(client, fids[0]), await sizeOf(client, fids[999])], [7, 9], 'they follow a rename');
    await rig.sh('mv $S/moved $S/d0');
    await t.rejects(client.walk(ROOT_FID, fids[5], []), { code: 'EBADF' }, 'they are in use');
    await client.request('clunk', { fid: fids[5] });
    await t.rejects(sizeOf(client, fids[5]), { code: 'EBADF' });
    await client.request('remove', { fid: fids[999] }).then(sync);
    t.equal(await rig.sh('ls $S/d9 | tail -1; echo file 999 >$S/d9/f999'), 'f998');
  }
});

t.test('the open fids that Linux keeps for writeback hold a bounded number of descriptors', async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  const count = 2 * MAX_REOPENABLE_FILES;
  for (const { title, port, sync } of await serversOf(rig, 'close-to-open')) {
    const client = await attach(t, port);
    const before = descriptorsOf(rig.server.child.pid);
    await client.request('mkdir', { fid: ROOT_FID, name: title, mode: 0o755, gid: 0 });
    const folder = await walkTo(client, title);
    const files = [];
    const createFile = async (index) => (files[index] = await createCached(client, folder, `f${index}`));
    for (const index of [0, 1, 2, 3]) await createFile(index);
    await forEachAtOnce([...Array(count).keys()].slice(4), 16, createFile);
    await ageFids(client);
    await t.resolves(
      eventually(() => descriptorsOf(rig.server.child.pid) <= before + 2 * MAX_REOPENABLE_FILES + 8, 20_000),
    );

    await client.request('renameat', { fid: folder, name: 'f0', otherFid: folder, newName: 'renamed' });
    await client.request('unlinkat', { fid: folder, name: 'f1', flags: 0 });
    await client.request('renameat', { fid: folder, name: 'f3', otherFid: folder, newName: 'f2' });
    for (const { writeback } of files.slice(0, 3)) await client.write(writeback, 0, Buffer.from('late'));
    await ageFids(client);
    for (const { writeback } of files.slice(0, 3)) t.equal(String(await client.read(writeback, 0, 9)), 'late', title);
    await sync();
    t.equal(await rig.sh(`cd $S/${title}; cat renamed f2`), 'late');
    client.close();
    await t.resolves(eventually(() => descriptorsOf(rig.server.child.pid) <= before + 8, 20_000));
  }
});

t.test('each open of a removed file keeps it usable through any fid', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'data' }, mounts: 0 });
  const client = await attach(t, rig.port);
  const named = await walkTo(client, 'f');
  const [first, second] = [await openClone(client, named, 0), await openClone(client, named, 0)];
  await client.request('unlinkat', { fid: ROOT_FID, name: 'f', flags: 0 });
  await client.request('clunk', { fid: second });
  t.strictSame([await sizeOf(client, first), await sizeOf(client, named)], [4, 4]);
});

t.test('the names of a file have equal qids, though it changes between their lookups', async (t) => {
  const rig = await Rig.start(t, { files: { a: 'data' }, mounts: 0 });
  await rig.sh('ln $S/a $S/b');
  const client = await attach(t, rig.port);
  const qidOf = async (name) =>
    (await client.request('getattr', { fid: await walkTo(client, name), mask: 0x7ffn })).qid;
  const first = await qidOf('a');
  await client.write(await openFile(client, 'a', 1), 0, Buffer.from('changed'));
  t.strictSame(await qidOf('b'), first);
  t.not(first.version, 0);
});

t.test('a server that is not root lets a new read-only file be opened for writeback', needsRoot, async (t) => {
  const rig = new Rig(t);
  await rig.sh(`mkdir ${rig.stateDir}; chown 12345 $S ${rig.stateDir}`);
  await rig.serve([], await rig.asUser(12345));
  const client = await attach(t, rig.port);
  const { named, writeback } = await createCached(client, ROOT_FID, 'object', { mode: 0o444 });
  await client.write(writeback, 0, Buffer.from('data'));
  t.equal(await rig.sh('stat -c "%a %s" $S/object'), '444 4');
  await t.rejects(openClone(client, named, 2), { code: 'EACCES' }, 'but only while it is being created');
});

async function makeEach(client, path) {
  const top = await walkTo(client, path);
  const [name, gid] = [client.dialect, 2000];
  if (client.dialect === '9P2000.L') await client.request('mkdir', { fid: top, name, mode: 0o755, gid });
  else await client.request('create', { fid: await clone(client, top), name, perm: (DMDIR | 0o755) >>> 0, mode: 0 });
  await create(client, await clone(client, top, [name]), 'file', { gid });
}

t.test('with --trust-ids, new objects belong to the user who attached', needsRoot, async (t) => {
  const rig = await Rig.start(t, { serve: ['--trust-ids'], mounts: 0 });
  for (const { title, port, sync } of await serversOf(rig, 'journal', 'close-to-open')) {
    await rig.sh(`cd $S; mkdir -p ${title}/{plain,setgid}; chgrp 50 ${title}/*; chmod 2777 ${title}/setgid`).then(sync);
    for (const dialect of DIALECTS) await makeEach(await attach(t, port, { dialect, uid: 1000 }), `${title}/plain`);
    await makeEach(await attach(t, port, { uid: 1000 }), `${title}/setgid`).then(sync);
    const owners = (pattern) => rig.sh(`cd $S/${title}; echo $(stat -c %u:%g ${pattern} ${pattern}/file)`);
    t.equal(await owners('plain/*.L'), '1000:2000 1000:2000', title);
    t.equal(await owners('plain/*.u'), '1000:50 1000:50', 'a Tcreate takes the group of the folder');
    t.equal(await owners('plain/9P2000'), '0:0 0:0', 'plain 9P2000 has no number for the user');
    t.equal(await owners('setgid/*.L'), '1000:50 1000:50');
  }
});

t.test('without --trust-ids, new objects belong to the serving user', async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  for (const { title, port, sync } of await serversOf(rig, 'journal', 'close-to-open')) {
    await rig.sh(`mkdir $S/${title}`).then(sync);
    await makeEach(await attach(t, port, { uid: 4321 }), title).then(sync);
    t.equal(await rig.sh(`find $S/${title} -printf '%U:%G\\n' | uniq`), `${process.getuid()}:${process.getgid()}`);
  }
});

t.test('the fsync of a folder sends what a relay has', async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  const client = await attach(t, (await startRelay(rig)).port);
  const folder = await openFile(client, '');
  rig.first.link.roundTripMs = 300;
  await client.request('mkdir', { fid: ROOT_FID, name: 'd', mode: 0o755, gid: 0 });
  await client.request('fsync', { fid: folder, dataOnly: 0 });
  t.equal(await rig.sh('ls $S'), 'd');
});

import t from 'tap';
import { UNCHANGED_STAT } from '../../../dist/styx/classic-stat.js';
import { Rig } from '../../support/rig.js';
import { attach, readFile, ROOT_FID, startRelay, walkTo } from '../../support/styx.js';

const DIALECTS = ['9P2000', '9P2000.u', '9P2000.L'];

/** Makes a file named for the dialect, and removes another. */
async function edit(client, name) {
  const fid = await walkTo(client, '');
  const isLinux = client.dialect === '9P2000.L';
  await (isLinux
    ? client.request('lcreate', { fid, name: 'new', flags: 1, mode: 0o644, gid: 0 })
    : client.request('create', { fid, name: 'new', perm: 0o644, mode: 1 }));
  await client.write(fid, 0, Buffer.from(`${name}\n`));
  await (isLinux
    ? client.request('rename', { fid, otherFid: ROOT_FID, name })
    : client.request('wstat', { fid, stat: { ...UNCHANGED_STAT, name } }));
  await client.request('clunk', { fid });
  await client.request('remove', { fid: await walkTo(client, `doomed-${name}`) });
}

const DOOMED = Object.fromEntries(DIALECTS.map((dialect) => [`doomed-${dialect}`, '']));
const EDITED = '9P2000 9P2000.L 9P2000.u 9P2000 9P2000.L 9P2000.u';

t.test('what stock clients change reaches the journals, in all three dialects', async (t) => {
  const rig = await Rig.start(t, { files: DOOMED });
  await rig.sh('ls $M');
  for (const [index, dialect] of DIALECTS.entries())
    await edit(await attach(t, rig.port, { dialect, aname: index === 0 ? '/' : '' }), dialect);
  t.equal(await rig.sh('jcfs sync $M; cd $M; echo * $(cat *)'), EDITED);
});

for (const coherence of ['journal', 'close-to-open']) {
  t.test(`a relay serves its cache as 9P (${coherence})`, async (t) => {
    const rig = await Rig.start(t, { files: DOOMED, mounts: 0 });
    const relay = await startRelay(rig, '--coherence', coherence);
    for (const dialect of DIALECTS) await edit(await attach(t, relay.port, { dialect }), dialect);
    t.equal(await rig.sh('jcfs sync $C; cd $S; echo * $(cat *)'), EDITED);
    const diod = `-s 127.0.0.1:${relay.port} -a /`;
    t.equal(
      await rig.sh(`echo new >$S/9P2000; jcfs sync $C; diodcat ${diod} ./9P2000; diodls ${diod} / | grep -c 9P`),
      'new\n3',
    );
    rig.first.link.cut();
    t.equal(await readFile(await attach(t, relay.port), '9P2000'), 'new\n', 'also offline');
    t.match(await rig.sh('jcfs prune --cache-dir $C; jcfs status $C'), /freed.*\n.*relay/);
    t.equal(await relay.stop(), 0);
  });
}

t.test('status lists a relay for as long as it runs', async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  const relay = await startRelay(rig);
  const listed = async () =>
    JSON.parse(await rig.jcfs('status', '--json')).filter(({ pid }) => pid === relay.child.pid);
  t.hasStrict(await listed(), [
    { driver: 'relay', mountpoint: `tcp://127.0.0.1:${relay.port}`, cacheDir: relay.cache },
  ]);
  await relay.stop('SIGKILL');
  t.strictSame(await listed(), []);
});

t.test('a relay is pinned through its cache', async (t) => {
  const rig = await Rig.start(t, { files: { 'd/f': 'pinned' }, mounts: 0 });
  const relay = await startRelay(rig);
  await rig.sh('jcfs pin --cache-dir $C /d');
  rig.first.link.cut();
  t.equal(await readFile(await attach(t, relay.port), 'd/f'), 'pinned');
  t.equal(await rig.sh('jcfs unpin --cache-dir $C /d; jcfs pin --list --cache-dir $C'), 'nothing is pinned');
});

t.test('a fid removes only the hard link that it was reached by', async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  for (const port of [rig.port, (await startRelay(rig)).port]) {
    await rig.sh('cd $S; rm -f a b; echo data >a; ln a b; jcfs sync $C');
    const client = await attach(t, port);
    const fids = [await walkTo(client, 'a'), await walkTo(client, 'a')];
    await client.request('remove', { fid: fids[0] });
    await t.rejects(client.request('remove', { fid: fids[1] }), { code: 'ENOENT' });
    t.equal(await rig.sh('jcfs sync $C; ls $S'), 'b');
  }
});

t.test('a relay keeps offline work, and sends it before it stops', async (t) => {
  const rig = await Rig.start(t, { files: DOOMED, mounts: 0 });
  const relay = await startRelay(rig);
  const client = await attach(t, relay.port);
  await walkTo(client, 'doomed-9P2000');
  rig.first.link.cut();
  await edit(client, '9P2000');
  rig.first.link.up();
  await relay.stop();
  t.equal(await rig.sh('cat $S/9P2000'), '9P2000');
});

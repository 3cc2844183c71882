/** A cache is found by its export, whatever address leads there. */
import t from 'tap';
import { exactly } from '../support/assertions.js';
import { Rig } from '../support/rig.js';

const DEFAULT_CACHES = 'ls $HOME/.cache/jcfs/*/cache.db | wc -l';

/** $A and $A2 are two addresses of one export. Nothing is mounted, and the cache of $A has an unsent edit. */
async function rigWithUnsentWork(t, flags = '') {
  const rig = await Rig.start(t, { files: { f: 'base\n', pinned: 'pinned\n' }, mounts: 0 });
  await rig.addClient();
  await rig.addClient();
  await rig.sh(`jcfs mount $A $M ${flags}; cat $M/f; jcfs pin $M/pinned`);
  await rig.first.goOffline();
  await rig.sh('echo more >>$M/f; jcfs umount $M');
  return rig;
}

t.test('another address goes on with the same cache, and the first one can take it back offline', async (t) => {
  const rig = await rigWithUnsentWork(t);
  t.match(
    await rig.attempt(
      'jcfs mount $A2 $M --log-level info && jcfs sync $M && cat $S/* && jcfs pin --check $M >/dev/null',
    ),
    exactly({
      status: 0,
      stdout: 'base\nmore\npinned\n',
      stderr: new RegExp(`^jcfs: going on with .*${rig.env.A}\n$`),
    }),
  );
  t.equal(await rig.sh(DEFAULT_CACHES), '1');
  t.equal(JSON.parse(await rig.jcfs('caches', '--json', '--state-dir', rig.stateDir)).length, 1);
  t.match(await rig.sh(`cat ${(await rig.first.status()).cacheDir}/jcfs.log`), rig.env.A2, 'the log came along');
  t.equal(await rig.sh(`jcfs umount $M; jcfs mount $A $M; cat $M/f; ${DEFAULT_CACHES}`), 'base\nmore\n1');
  t.equal((await rig.first.status()).state, 'offline');
});

t.test('a cache that is in use stays where it is, and both addresses can be mounted at once', async (t) => {
  const rig = await rigWithUnsentWork(t);
  rig.first.link.up();
  const script = 'jcfs mount $A2 $M2; jcfs mount $A $M; jcfs sync $M2; jcfs sync $M; cat $M/f';
  t.equal(await rig.sh(`${script}; ${DEFAULT_CACHES}`), 'base\nmore\n2');
});

t.test('a failed mount does not keep an address from its cache, and a folder that the user named stays', async (t) => {
  const rig = await rigWithUnsentWork(t);
  const named = '$HOME/.cache/jcfs/work';
  await rig.sh('jcfs mount $A2 $M2; ! jcfs mount $A $M; jcfs umount $M2');
  t.equal(await rig.sh('jcfs mount $A $M; cat $M/f'), 'base\nmore');
  await rig.sh(`jcfs mount $A2 $M2 --cache-dir ${named}; jcfs umount $M2; jcfs mount $A2 $M2`);
  t.equal(await rig.sh(`ls ${named}/cache.db | wc -l; ${DEFAULT_CACHES}`), '1\n3');
});

t.test('another folder in the same place on the server does not get the cache', async (t) => {
  const rig = await rigWithUnsentWork(t);
  await rig.server.stop();
  await rig.sh('mv $S $T/old; mkdir $S; echo other >$S/f');
  rig.stateDir += '2';
  await rig.serve();
  t.match(
    await rig.attempt('jcfs mount $A2 $M && jcfs sync $M && cat $M/* $S/*'),
    exactly({
      status: 0,
      stdout: 'other\nother\n',
      stderr: /^jcfs: a cache that is not mounted holds 1 unsent change/,
    }),
  );
});

t.test('mount and status mention unsent work in a cache that was given by its folder', async (t) => {
  const rig = await rigWithUnsentWork(t, '--cache-dir $C');
  const mention = `holds 1 unsent change for ${rig.env.A}: mount that with --cache-dir ${rig.first.cache}, or`;
  await rig.sh('mv $C $T/unplugged; jcfs status; mv $T/unplugged $C');
  for (const command of ['status', 'mount $A2 $M2', 'status $M2 --json'])
    t.match(await rig.attempt(`jcfs ${command}`), { status: 0, stderr: mention }, command);
  t.match(
    await rig.attempt('jcfs mount $A2 $M --cache-dir $C; jcfs sync $M; jcfs umount $M; cat $S/f'),
    exactly({ stdout: 'base\nmore\n', stderr: '' }),
  );
  // Without a path, status also warns of the dead mounts of other tests.
  t.notMatch((await rig.attempt('jcfs status')).stderr, /unsent/);
});

import t from 'tap';
import { exactly } from '../support/assertions.js';
import { serveWithDiod, speakOnly, upstreamRig } from '../support/foreign.js';
import { eventually } from '../support/processes.js';
import { LinkProxy } from '../support/proxy.js';
import { Rig } from '../support/rig.js';

async function journalsWork(t, rig) {
  await rig.sh('mkdir $M/d; echo base >$M/d/f; echo 1 >$M/d/t; rm $M/d/t; echo 2 >$M/d/u; mv $M/d/u $M/d/v');
  await rig.settle();
  t.equal(await rig.sh('cat $M2/d/* $S/d/* | xargs'), 'base 2 base 2');
  await rig.second.remount();
  await rig.sh('cat $M2/d/*');
  t.equal((await rig.second.status()).requests, 0, 'a remount asks nothing');
  await rig.first.goOffline();
  await rig.sh('echo mine >>$M/d/f; echo theirs >>$M2/d/f; jcfs sync $M2');
  rig.first.link.up();
  t.match(await rig.first.sync(), exactly([{ kind: 'both' }]));
  t.equal(await rig.sh('cat $S/d/f* | xargs'), 'base theirs base mine');
}

t.test('journals, writeback and conflicts in front of diod', async (t) =>
  journalsWork(t, await upstreamRig(t, { mounts: 2 })),
);

for (const dialect of ['9P2000', '9P2000.u']) {
  t.test(`journals, writeback and conflicts in front of a ${dialect} server`, async (t) => {
    const rig = await Rig.start(t, { mounts: 0 });
    const [behind, link] = [rig.server, await LinkProxy.start(rig.port)];
    rig.cleanups.push(
      () => behind.stop(),
      () => link.close(),
    );
    speakOnly(link, dialect);
    rig.stateDir += '-front';
    await rig.serve([], { what: ['--upstream', `tcp://127.0.0.1:${link.port}`] });
    for (let count = 0; count < 2; count++) await (await rig.addClient()).mount();
    await journalsWork(t, rig);
    t.equal(
      await rig.sh('mv $M/d/v $M/v; echo 3 >$M/w; mv $M/w $M/v; jcfs sync $M; cat $S/v; ls -A $S | xargs'),
      '3\nd v',
      'mv falls back, and replaces',
    );
  });
}

t.test('while the upstream is away the mounts are offline, and afterwards all is caught up', async (t) => {
  const rig = await upstreamRig(t, {
    files: { hot: 'hot\n', cold: 'cold\n', changed: 'old\n' },
    mount: ['--prefetch', 'off'],
  });
  await rig.sh('cat $M/hot $M/changed');
  await rig.diod.stop('SIGKILL');
  t.match(await rig.attempt('cat $M/cold'), { status: 1, stdout: /^$/, stderr: /Input\/output error/ });
  await rig.sh('echo more >>$M/hot; echo new >$S/changed');
  await serveWithDiod(rig);
  await eventually(async () => (await rig.attempt('jcfs sync $M')).status === 0);
  t.equal(await rig.sh('cat $S/hot $M/cold $M/changed | xargs'), 'hot more cold new');
  t.equal((await rig.first.status()).conflicts, 0);
});

t.test("changes behind the controller's back are found by polling", async (t) => {
  const rig = await upstreamRig(t, { files: { 'd/f': 'old\n' }, serve: ['--poll', '100ms'] });
  await rig.sh('cat $M/d/f; echo new >$S/d/f; touch $S/d/g');
  await t.resolves(rig.sh('until grep -q new $M/d/f && test -e $M/d/g; do sleep 0.05; done'));
});

t.test('a symlink upstream leads nowhere outside', async (t) => {
  const rig = await upstreamRig(t, { files: { 'd/cold': 'inside' }, mount: ['--prefetch', 'off'] });
  await rig.sh('ls $M/d; mkdir $T/d; echo secret >$T/d/cold; mv $S/d $S/e; ln -s $T/d $S/d');
  // The mount has yet to learn of the swap. It may read the moved file or fail, and must not follow the link.
  const { status, stdout, stderr } = await rig.attempt('cat $M/d/cold');
  t.match(`${status} ${stdout}${stderr}`, /^(0 inside|1 cat: .*(No such file or directory|Stale file handle)\n)$/);
});

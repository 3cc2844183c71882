import t from 'tap';
import { exactly } from '../support/assertions.js';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';

const HOT_AND_COLD = { files: { hot: 'hot\n', cold: 'cold\n', 'unlisted/f': '' }, mount: ['--prefetch', 'off'] };
const IO_ERROR = { status: 1, stdout: /^$/, stderr: /Input\/output error/ };

t.test('when the server goes quiet, a miss fails, a hit is served, and all works again afterwards', async (t) => {
  const rig = await Rig.start(t, HOT_AND_COLD);
  await rig.sh('cat $M/hot');
  rig.first.link.stall();
  t.match(await rig.attempt('cat $M/cold'), IO_ERROR);
  t.match(await rig.first.status(), exactly({ state: 'offline', lastError: /silent/ }));
  t.match(await rig.attempt('cat $M/cold'), IO_ERROR);
  t.equal(await rig.sh('cat $M/hot'), 'hot');
  rig.first.link.up();
  t.equal(await rig.sh('jcfs sync $M; cat $M/cold'), 'cold');
});

t.test('Ctrl-C ends a blocked call, which then has no effect', async (t) => {
  const rig = await Rig.start(t, HOT_AND_COLD);
  await rig.sh('ls $M');
  rig.first.link.stall();
  const mkdir = `python3 -c 'import os, signal, sys; signal.signal(signal.SIGINT, signal.SIG_DFL); os.mkdir(sys.argv[1])' $M/unlisted/d`;
  for (const command of ['cat $M/cold', 'ls $M/unlisted', mkdir]) {
    t.hasStrict(await rig.attempt(`timeout -s INT 0.7 ${command}`), { status: 124 }, command);
  }
  t.equal((await rig.first.status()).state, 'online', 'they did not wait for the link to be given up');
  rig.first.link.up();
  t.equal(await rig.sh('jcfs sync $M; ls $M/unlisted'), 'f');
});

for (const driver of ['direct', 'fuse-native']) {
  t.test(`a mount with a cache starts with no server (${driver})`, async (t) => {
    const rig = await Rig.start(t, { ...HOT_AND_COLD, mount: [...HOT_AND_COLD.mount, '--driver', driver] });
    await rig.sh('ls $M; cat $M/hot');
    await rig.first.umount();
    rig.first.link.cut();
    await rig.first.mount();
    t.equal(await rig.sh('ls $M | xargs; cat $M/hot; df $M >/dev/null'), 'cold hot unlisted\nhot');
    for (const command of ['cat $M/cold', 'cat $M/unlisted/f', 'touch $M/unlisted/g'])
      t.match(await rig.attempt(command), IO_ERROR, command);
    t.match(await rig.attempt('jcfs sync $M'), { status: 1, stderr: /offline/ });
    rig.first.link.up();
    t.equal(await rig.sh('jcfs sync $M; cat $M/cold'), 'cold');
  });

  t.test(`a write that was acknowledged offline outlives SIGKILL (${driver})`, async (t) => {
    const rig = await Rig.start(t, { mount: ['--driver', driver] });
    await rig.sh('ls $M');
    await rig.first.goOffline();
    await rig.sh('echo data | dd of=$M/f conv=fsync status=none');
    await rig.first.crash();
    t.match(await rig.attempt('jcfs status $M'), { status: 1, stderr: /has died/ });
    rig.first.link.up();
    await rig.first.mount();
    t.equal(await rig.sh('jcfs sync $M; cat $M/f $S/f; rm $M/f; jcfs sync $M; ls -A $S'), 'data\ndata');
  });
}

t.test('a first mount with no server fails with the reason', async (t) => {
  const rig = await Rig.start(t, { mounts: 0 });
  const client = await rig.addClient();
  client.link.close();
  await t.rejects(client.mount(), /Connection refused/);
});

t.test('open files and working directories outlive a restart of the controller', async (t) => {
  const rig = await Rig.start(t, { files: { 'd/cold': 'cold\n' }, mount: ['--prefetch', 'off'] });
  const working =
    rig.sh(`cd $M/d; exec 3<cold 4>log; echo one >&4; touch $T/ready; until [ -e $T/go ]; do sleep 0.02; done
    echo two >&4; jcfs sync .; cat <&3; /bin/pwd | xargs basename; cat $S/d/log`);
  await rig.sh('until [ -e $T/ready ]; do sleep 0.02; done');
  await rig.server.stop('SIGKILL');
  await rig.serve();
  await eventually(() => rig.first.link.connections > 1);
  await rig.sh('touch $T/go');
  t.equal(await working, 'cold\nd\none\ntwo');
});

t.test('both sides edit: sync says so, and conflicts lists, compares and resolves', async (t) => {
  const rig = await Rig.start(t, { mounts: 2 });
  await rig.sh('echo base | tee $M/f.txt >$M/g');
  await rig.settle();
  await rig.first.goOffline();
  await rig.sh('echo mine | tee -a $M/f.txt >>$M/g; echo theirs | tee -a $M2/f.txt >>$M2/g; jcfs sync $M2');
  rig.first.link.up();
  t.match(await rig.attempt('jcfs sync $M'), { status: 1, stderr: /2 conflicts/ });
  t.equal(
    await rig.sh('jcfs sync $M; cat $S/f.txt $M/f.txt $S/f.conflict-*.txt | xargs'),
    'base theirs base theirs base mine',
  );
  t.equal((await rig.first.status()).conflicts, 2);
  t.match(await rig.sh('jcfs conflicts $M'), /f\.txt: changed on both sides.*\n +mine is .*f\.conflict-/);
  t.match(await rig.sh('jcfs conflicts $M/f.txt --diff'), /-theirs\n\+mine/);
  t.match(await rig.attempt('jcfs conflicts $M --keep mine'), { status: 1, stderr: /2 conflicts match/ });
  await rig.sh('jcfs conflicts $M/f.txt --keep mine; jcfs conflicts $M/g --keep theirs');
  await rig.settle();
  t.equal(
    await rig.sh('for d in $M $M2 $S; do cd $d; echo * $(cat *); done | uniq; jcfs conflicts $M'),
    'f.txt g base mine base theirs\nno conflicts',
  );
});

t.test('umount sends what it can, and says what is left', async (t) => {
  const rig = await Rig.start(t);
  rig.first.link.roundTripMs = 200;
  t.equal(await rig.sh('head -c 20M /dev/urandom >$T/f; cp $T/f $M/f; jcfs umount $M; cmp $T/f $S/f'), '');
  await rig.first.mount();
  await rig.first.goOffline();
  t.match(await rig.sh('cp $T/f $M/g; jcfs umount $M'), /changes \(20 MiB\) left pending: .*The next mount sends them/);
  rig.first.link.up();
  await rig.first.mount();
  await rig.sh('jcfs sync $M; cmp $T/f $S/g');
});

t.test('eviction and prune spare unsent data, and a writer gets ENOSPC when there is no more room', async (t) => {
  const rig = await Rig.start(t, { mount: ['--cache-size', '10M'] });
  await rig.sh('head -c 4M /dev/urandom >$T/f; ls $M');
  await rig.first.goOffline();
  const { stdout, stderr } = await rig.attempt(
    'for i in 1 2 3 4 5; do dd if=$T/f of=$M/f$i bs=64K conv=fsync status=none && echo $i; done',
  );
  t.equal(stdout, '1\n2\n');
  t.equal(stderr.match(/No space left/g).length, 3);
  t.match(await rig.sh('jcfs prune $M --all'), /spared .* unsent/);
  rig.first.link.up();
  await rig.sh('jcfs sync $M; cmp $T/f $S/f1; cmp $T/f $S/f2');
});

t.test('pin, --list, --check and unpin', async (t) => {
  const rig = await Rig.start(t, { files: { 'p/a/x': 'x'.repeat(1 << 20), other: 'o' }, mount: ['--prefetch', 'off'] });
  t.match(await rig.sh('jcfs pin $M/p'), /p: 1 file, 1 MiB, all cached/);
  await rig.sh('echo later >$S/p/later; jcfs sync $M; jcfs prune $M --all');
  await rig.first.goOffline();
  t.match(await rig.sh('jcfs pin --check $M'), /2 files.*\nready to go offline/);
  t.match(await rig.attempt('jcfs pin --check $M/other'), { status: 1, stderr: /not pinned/ });
  await rig.sh('diff -r $M/p $S/p');
  t.match(await rig.attempt('jcfs pin $M/other'), { status: 1, stderr: /offline/ });
  t.equal(await rig.sh('jcfs unpin $M/p; jcfs pin --list $M/p'), 'nothing is pinned');
});

t.test('all conflicts below a path are resolved at once, and no others', async (t) => {
  const rig = await Rig.start(t, { files: { 'd/a': '', 'd/b': '', c: '' } });
  await rig.sh('cat $M/d/* $M/c');
  await rig.first.goOffline();
  await rig.sh('echo mine | tee $M/d/{a,b} >$M/c; echo theirs | tee $S/d/{a,b} >$S/c');
  rig.first.link.up();
  await rig.first.sync();
  t.match(await rig.attempt('jcfs conflicts $M/d --keep mine'), { status: 1, stderr: /2 conflicts match/ });
  await rig.sh('jcfs conflicts $M/d --keep mine --all; jcfs sync $M');
  t.equal(await rig.sh('cat $S/d/* $S/c'), 'mine\nmine\ntheirs');
  t.hasStrict(await rig.first.status(), { conflicts: 1 });
});

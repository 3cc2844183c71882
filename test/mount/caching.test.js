import t from 'tap';
import { callMount } from '../../dist/admin/call-mount.js';
import { mountAt } from '../../dist/fuse/mount-table.js';
import { ROOT } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { manyFiles } from '../support/scratch.js';

const MiB = 1 << 20;
const READ_ALL = 'cd $M; find . -type f -exec cat {} + | wc -c; test ! -e missing; ls -lR | wc -l';

for (const driver of ['direct', 'fuse-native']) {
  t.test(`reading cached files sends no request, also after a remount (${driver})`, async (t) => {
    const rig = await Rig.start(t, { files: manyFiles(200), mount: ['--driver', driver] });
    const cold = await rig.sh(READ_ALL);
    t.equal(cold, await rig.sh(`M=$S; ${READ_ALL}`));
    t.ok((await rig.first.status()).requests > 0, 'the cold reads were counted');
    const inodes = await rig.sh('ls -iR $M');
    const again = async () => t.equal(await rig.sh(READ_ALL), cold);
    t.equal(await rig.first.requestsDuring(again), 0);
    await rig.first.remount();
    await again();
    t.hasStrict(await rig.first.status(), { requests: 0, state: 'online' });
    t.equal(await rig.sh('ls -iR $M'), inodes, 'inode numbers stay');
  });
}

t.test('on direct, a repeated read does not even reach the mount process', async (t) => {
  const rig = await Rig.start(t, { files: manyFiles(200) });
  await rig.sh(`${READ_ALL}; ${READ_ALL}`);
  const { hits, misses } = await callMount(mountAt(rig.first.path), 'status', null);
  await rig.sh(READ_ALL);
  const after = await rig.first.status();
  t.ok(hits + misses > 0, 'the first reads were counted');
  t.strictSame([after.hits, after.misses], [hits, misses]);
});

t.test('git status after a remount asks nothing and finds nothing', async (t) => {
  const rig = await Rig.start(t);
  await rig.sh(`cp -r ${ROOT}node_modules/commander $M/r; cd $M/r; git init -q; git add -A
    git -c user.name=test -c user.email=test@example.org commit -qm first; jcfs sync $M`);
  await rig.first.remount();
  t.equal(await rig.sh('cd $M/r; git diff-files --name-only; git --no-optional-locks status --porcelain'), '');
  t.equal((await rig.first.status()).requests, 0);
});

t.test('a name that appears, and an inode number that is reused, while the cache is away', async (t) => {
  const rig = await Rig.start(t, { files: { x: 'old\n' } });
  await rig.sh('cat $M/x; test ! -e $M/d/n');
  await rig.first.umount();
  await rig.sh('cd $S; rm x; echo new >y; mkdir d; echo 2 >d/n');
  await rig.first.mount();
  t.equal(await rig.sh('cd $M; jcfs sync .; cat y d/n; test ! -e x'), 'new\n2');
});

t.test('two filesystems in one export, with the same inode numbers', async (t) => {
  const rig = await Rig.start(t, { files: { 'a/': '', 'b/': '' } });
  // Two more jcfs mounts serve as the filesystems, since any user can make those.
  await rig.sh(`for n in a b; do mkdir $T/$n; jcfs mount $T/$n $S/$n; echo $n >$S/$n/f; done
    [ "$(stat -c %i $S/a/f)" = "$(stat -c %i $S/b/f)" ]`);
  t.equal(await rig.sh('cat $M/a/f $M/b/f; stat -c %i $M/a/f $M/b/f | uniq | wc -l'), 'a\nb\n2');
  t.match(await rig.attempt('ln $M/a/f $M/b/g'), { status: 1, stderr: /cross-device/ });
  t.equal(await rig.sh('mv $M/a/f $M/b/g; jcfs sync $M; cat $S/b/g'), 'a');
});

// The larger cache has a bulk file.
for (const [cap, streamed] of [
  [50, 200],
  [130, 320],
])
  t.test(`the whole cache folder stays near its cap of ${cap} MiB while more streams through`, async (t) => {
    const rig = await Rig.start(t, { mount: ['--cache-size', `${cap}M`] });
    await rig.sh(`head -c ${streamed}M /dev/urandom >$S/f`);
    const peakDuring = async (command) =>
      Number(
        await rig.sh(
          `${command} & p=$!; while kill -0 $p 2>/dev/null; do du -sb $C | cut -f1; sleep 0.05; done | sort -n | tail -1; wait $p`,
        ),
      );
    for (const command of ['cmp $M/f $S/f', 'cp $S/f $M/g']) {
      const peak = await peakDuring(command);
      t.ok(peak > (cap - 10) * MiB && peak <= (cap + 32) * MiB, `${command}: ${peak / MiB} MiB`);
    }
    await rig.sh('jcfs sync $M; cmp $S/f $S/g');
    t.match(await rig.jcfs('prune', rig.first.path, '--all'), /freed \d+.* MiB from/);
    t.ok(Number(await rig.sh('du -sk $C | cut -f1')) < 1024);
  });

t.test('prune works on a cache that is not mounted, and the kernel forgets what is pruned', async (t) => {
  const rig = await Rig.start(t, { files: { 'a/f': 'a'.repeat(4 * MiB), 'b/f': 'b'.repeat(4 * MiB) } });
  const size = async () => Number(await rig.sh('du -sm $C | cut -f1'));
  await rig.sh('cat $M/a/f $M/b/f >/dev/null');
  t.match(await rig.sh('jcfs prune $M/a'), /freed 4 MiB from 1 file/);
  t.equal(await rig.first.requestsDuring(() => rig.sh('cmp $M/b/f $S/b/f')), 0);
  t.ok((await rig.first.requestsDuring(() => rig.sh('cmp $M/a/f $S/a/f'))) > 0);
  t.match(await rig.sh('jcfs prune --cache-dir $C --dry-run --all'), /would free 8 MiB/);
  await rig.first.umount();

  t.match(await rig.sh('jcfs prune --cache-dir $C --older-than 1h'), /freed 0 B/);
  t.match(await rig.sh('jcfs prune --cache-dir $C b'), /freed 4 MiB/);
  t.equal(await size(), 5);
  await rig.sh('jcfs prune --cache-dir $C --max-size 2M');
  t.ok((await size()) <= 2);
  await rig.first.mount();
  await rig.sh('diff -r $M $S');
});

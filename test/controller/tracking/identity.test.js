/** Exports that are restored, moved and renumbered, on real filesystems. */
import { join } from 'node:path';
import t from 'tap';
import { between } from '../../support/assertions.js';
import { Disks } from '../../support/disks.js';
import { Rig } from '../../support/rig.js';
import { snapshot } from '../../support/scratch.js';

const FILL = `mkdir -p edited removed/deep pinned; for i in 0 1 2 3 4 5 6 7 8 9; do
  seq $i 3000 >edited/$i; seq $i 9 >removed/deep/$i; head -c 60K /dev/urandom >pinned/$i; done
  head -c 1M /dev/urandom >pinned/large`;
const PINNED_BYTES = (600 + 1024) << 10;
const OFFLINE_WORK = `for i in 0 1 2; do echo more >>edited/$i; done; sed -i s/7/x/ edited/[345]; echo new >edited/6
  printf patch 1<>edited/7; mv edited/8 edited/eight; rm -r edited/9 removed; mv pinned renamed`;

/** Leaves the mount offline with unsent work, and $T/model as the export should end. */
async function workOffline(rig, alsoRead = 'true') {
  await rig.sh(`cd $S; ${FILL}; cp -r $S $T/model`);
  await rig.serve([]);
  const client = await (await rig.addClient()).mount();
  await rig.sh('cat $M/edited/[0-9] >/dev/null; ls -R $M; jcfs pin $M/pinned; jcfs sync $M');
  await rig.sh(alsoRead);
  await client.goOffline();
  await rig.sh(`for root in $M $T/model; do cd $root; ${OFFLINE_WORK}; done`);
  await rig.server.stop();
}

async function isTakenUp(t, rig, command = 'true') {
  const { first } = rig;
  const before = first.link.totalBytes;
  first.link.up();
  await rig.sh(command);
  t.strictSame(await first.sync(), [], 'no conflict');
  t.ok(JSON.stringify(snapshot(rig.env.S)) === JSON.stringify(snapshot(`${rig.env.T}/model`)), 'all the work arrives');
  t.match(await first.jcfs('pin', '--check', first.path), /renamed: 11 files.*all cached/, 'the pin is kept');
  await rig.sh('diff -r $M $T/model');
  between(t, first.link.totalBytes - before, 1000, PINNED_BYTES / 10, 'bytes, since nothing is fetched again');
}

function moveExportTo(rig, name) {
  rig.export = rig.env.S = join(rig.root, name);
}

const COPY = 'mv $S $T/old; rsync -aHX $T/old/ $S/';
const accept = (rig) => rig.sh(`jcfs accept $S --state-dir ${rig.stateDir}`);

t.test('an export that is copied to a new folder is taken up with one command', async (t) => {
  const rig = new Rig(t);
  await workOffline(rig);
  await rig.sh(COPY);
  await accept(rig);
  await rig.serve();
  await isTakenUp(t, rig);
});

t.test('so is one that has lost its state, and whose times were rounded by tar', async (t) => {
  const rig = new Rig(t);
  await workOffline(rig);
  await rig.sh(`mv $S $T/old; mkdir $S; tar -C $T/old -c . | tar -C $S -x; rm -r ${rig.stateDir}`);
  await rig.serve();
  await isTakenUp(t, rig, 'jcfs accept $M');
});

t.test('one that is restored in place needs no command, if all that was changed offline was cached', async (t) => {
  const rig = new Rig(t);
  await workOffline(rig, 'cat $M/removed/deep/*');
  await rig.sh('mkdir $T/old; mv $S/* $T/old; rsync -aHX $T/old/ $S/');
  await rig.serve();
  await isTakenUp(t, rig);
});

t.test('one that is restored in place under a running controller, and without its times, needs one', async (t) => {
  const rig = new Rig(t);
  await workOffline(rig, 'cat $M/removed/deep/*');
  await rig.serve();
  await rig.sh('cp -a $S $T/old; rm -r $S/*; cp -r $T/old/* $S/');
  await accept(rig);
  await isTakenUp(t, rig);
});

t.test('an export that is copied to another path goes on with its state', async (t) => {
  const rig = new Rig(t);
  await workOffline(rig);
  await rig.sh(`rsync -aHX $S/ moved/; mkdir unrelated; touch unrelated/f`);
  await t.rejects(rig.sh(`jcfs accept unrelated --state-dir ${rig.stateDir}`), /state belongs to the export/);
  moveExportTo(rig, 'moved');
  await t.rejects(rig.serve(), /if the export has moved, run "jcfs accept"/);
  await accept(rig);
  await rig.serve();
  await isTakenUp(t, rig);
});

for (const [how, command] of Object.entries({
  'a running mount': 'jcfs accept $M',
  'a new mount': 'jcfs umount $M || true; ! jcfs mount $A $M --cache-dir $C; jcfs mount $A $M --cache-dir $C --accept',
})) {
  t.test(`${how} takes up an export at another path, without its state`, async (t) => {
    const rig = new Rig(t);
    await workOffline(rig);
    await rig.sh(`rsync -aHX $S/ moved/; rm -r ${rig.stateDir}`);
    moveExportTo(rig, 'moved');
    await rig.serve();
    await isTakenUp(t, rig, command);
  });
}

t.test('files that differ in a copied export are conflicts, though their sizes and times are the same', async (t) => {
  const rig = new Rig(t);
  await workOffline(rig);
  await rig.sh(`${COPY}; cd $S; for f in edited/[0369] pinned/1; do
    printf ! | dd of=$f bs=1 seek=99 conv=notrunc status=none; touch -r $T/old/$f $f; done; cp -r $S $T/theirs`);
  await accept(rig);
  await rig.serve();
  rig.first.link.up();
  const paths = (await rig.first.sync()).map(({ path }) => path);
  t.strictSame(paths.sort(), ['edited/0', 'edited/3', 'edited/6', 'edited/9']);
  await t.resolves(rig.sh('for f in 0 3 6 9; do cmp {$S,$T/theirs}/edited/$f; done; diff -r $M $S'));
});

/** Each mounts a filesystem at $S, and returns the script that has it mounted again, or its files moved to a new one. */
const FILESYSTEMS = {
  async tmpfs(rig) {
    await rig.sh('mount -t tmpfs export $S');
    return { script: 'cp -a $S $T/old; umount $S; mount -t tmpfs export $S; cp -a $T/old/. $S', isNew: true };
  },
  async ext4(rig, disks) {
    await (await disks.make()).mount(rig.export);
    const next = await disks.make();
    return { script: `cp -a $S $T/old; umount $S; mount ${next.image} $S; cp -a $T/old/. $S`, isNew: true };
  },
  async overlayfs(rig, disks) {
    await (await disks.make()).mount(`${rig.root}/layers`);
    const mount = 'mount -t overlay -o lowerdir=layers/l,upperdir=layers/u,workdir=layers/w export $S';
    await rig.sh(`mkdir layers/{l,u,w}; ${mount}`);
    return { script: `umount $S; mv layers/u layers/old; cp -a layers/old layers/u; ${mount}`, isNew: true };
  },
  async 'btrfs, with a subvolume'(rig, disks) {
    const device = await disks.makeDevice('128M', 'mkfs.btrfs', '-q');
    await rig.sh(
      `mount ${device} $S; btrfs -q subvolume create $S/edited; mkdir -p $S/edited/idle; echo >$S/edited/idle/f`,
    );
    // The other mounts take the device number that the subvolume had.
    const others = 'for i in $(seq 16); do mkdir other$i; mount -t tmpfs other other$i; done';
    return {
      script: `was=$(stat -c %d $S/edited); umount $S; ${others}; mount ${device} $S; [ $(stat -c %d $S/edited) != $was ]`,
    };
  },
  async 'exFAT on FUSE'(rig, disks) {
    const device = await disks.makeDevice('32M', 'mkfs.exfat');
    const mount = `mount.exfat-fuse ${device} $S 2>&1`;
    await rig.sh(mount);
    // Looking at the files in another order gives them each other's inode numbers.
    return { script: `umount $S; ${mount}; stat $S/{removed/deep,pinned,edited}/{9..0}` };
  },
};

for (const [name, mount] of Object.entries(FILESYSTEMS)) {
  t.test(`an export on ${name} is taken up after its files have been renumbered`, async (t) => {
    const rig = new Rig(t);
    const { script, isNew } = await mount(rig, await Disks.of(rig));
    await workOffline(rig);
    await rig.sh(script);
    if (isNew) await accept(rig);
    await rig.serve();
    await isTakenUp(t, rig);
    await t.resolves(rig.sh('rm -r $M/edited/*; jcfs sync $M'), 'and old and new files are on one volume');
  });
}

async function rigOn(t, name, files) {
  const rig = new Rig(t);
  await FILESYSTEMS[name](rig, await Disks.of(rig));
  await rig.sh(`cd $S; ${files}`);
  await rig.serve([]);
  await (await rig.addClient()).mount();
  await rig.sh('diff -r $M $S');
  return rig;
}

for (const isControllerDown of [false, true]) {
  t.test(`a reused inode number does not make two files one, controller down: ${isControllerDown}`, async (t) => {
    const rig = await rigOn(t, 'overlayfs', 'echo 1 >old; echo 2 >moving; touch -d 2001-01-01 old');
    await rig.first.goOffline();
    await rig.sh('chmod 600 $M/old; echo more >>$M/moving');
    await (isControllerDown ? rig.server.stop() : rig.server.child.kill('SIGSTOP'));
    const inodes = await rig.sh(`cd $S; stat -c %i old; rm old; echo 3 >new; touch -d 2001-01-01 new; stat -c %i new
      ${isControllerDown ? '' : 'mv moving moved'}`);
    t.equal(new Set(inodes.split('\n')).size, 1, 'the number came round again');
    await (isControllerDown ? rig.serve() : rig.server.child.kill('SIGCONT'));
    rig.first.link.up();
    t.strictSame(await rig.first.sync(), []);
    t.equal(await rig.sh('stat -c %a $S/new; cat $S/mov*; diff -r $M $S'), '644\n2\nmore');
  });
}

t.test('a new hard link on overlayfs is the same file, also if it is written at once', async (t) => {
  const rig = await rigOn(t, 'overlayfs', 'echo 1 >f');
  await rig.python(`os.link(S + '/f', S + '/g'); open(S + '/g', 'a').write('2')`);
  t.equal(await rig.sh('jcfs sync $M >/dev/null; cat $M/f; [ $M/f -ef $M/g ]'), '1\n2');
});

t.test('files that are swapped on exFAT between two mounts are told apart by their content', async (t) => {
  const rig = new Rig(t);
  const { script } = await FILESYSTEMS['exFAT on FUSE'](rig, await Disks.of(rig));
  await rig.sh(`cd $S; ${FILL}; echo a >a; echo b >b; touch -d 2020-01-01 a b`);
  await rig.serve([]);
  await (await rig.addClient()).mount();
  await rig.sh('cat $M/a $M/b');
  await rig.server.stop();
  await rig.sh(`mv $S/a $S/t; mv $S/b $S/a; mv $S/t $S/b; ${script}`);
  await rig.serve();
  t.equal(await rig.sh('jcfs sync $M >/dev/null; cat $M/a $M/b'), 'b\na');
});

t.test('an export that ignores case shows each file once, and can change the case of a name', async (t) => {
  const rig = await rigOn(t, 'exFAT on FUSE', 'echo text >readme; mkdir docs; echo other >other; echo a >docs/a');
  await rig.sh('[ ! -e $M/README ]; mv $M/readme $M/README; mv $M/docs $M/Docs');
  t.strictSame(await rig.first.sync(), []);
  t.equal(
    await rig.sh('cd $S; echo * Docs/*; cd $M; echo * Docs/*'),
    'Docs README other Docs/a\nDocs README other Docs/a',
  );
  await rig.sh('mv $S/other $S/x; mv $S/x $S/OTHER; echo second >$M/Readme');
  t.strictSame(
    (await rig.first.sync()).map(({ kind, path }) => `${kind} ${path}`),
    ['both Readme'],
  );
  t.equal(await rig.sh('cat $S/README $S/Readme.conflict-*; diff <(ls $M) <(ls $S)'), 'text\nsecond');
});

import t from 'tap';
import { between } from '../support/assertions.js';
import { Group } from '../support/groups.js';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { attach, openFile } from '../support/styx.js';

/** Every kind of change, in the folder $D. */
const CHANGES = String.raw`mkdir -p $D/a/b/c $D/x $D/y; cd $D
  echo one >a/f; echo two >a/b/g; : >empty; ln a/f x/link; ln -s ../a/f y/symlink; mkfifo pipe
  head -c 3000000 /dev/urandom >big; dd if=/dev/urandom of=big bs=1k seek=700 count=3 conv=notrunc status=none
  truncate -s 2500000 big; truncate -s 2600000 big; fallocate -p -o 100000 -l 900000 big; cp big copy
  truncate -s 1G sparse; echo end >>sparse; truncate -s 5M sparse
  echo odd >$'\xff\n name'; chmod 751 a; chmod 400 a/b/g; touch -d @1234567890.123456789 empty
  setfattr -n user.k -v v a/f; setfacl -m u:7:r-x,d:u:7:r x; echo in >x/inherits
  echo new >saved.tmp; mv saved.tmp a/b/g; mv x t; mv y x; mv t y
  mv a/b b; mv a b/c/a; rm y/link; mkdir gone; echo 1 >gone/f; rm -r gone; rm pipe; mkdir pipe`;

/** Renames, links and removals at random, quicker than the leader cuts entries. */
const SHUFFLE = `
import random
random.seed(int(sys.argv[2])); os.makedirs(sys.argv[1]); os.chdir(sys.argv[1])
def pick():
    folder = random.choice([top for top, _, _ in os.walk('.')])
    return os.path.join(folder, random.choice('abcd'))
def write(path, mode):
    with open(path, mode) as file: file.write('x' * random.randrange(5000) + str(random.random()))
for _ in range(600):
    try: random.choice([os.mkdir, os.mkdir, os.rmdir, os.unlink, lambda p: write(p, 'w'), lambda p: write(p, 'a'),
        lambda p: os.rename(p, pick()), lambda p: os.rename(p, pick()), lambda p: os.link(p, pick())])(pick())
    except OSError: pass`;

t.test('a group of three', async (t) => {
  const group = await Group.start(t, { files: { 'founded/with': 'this' } });
  const { rig } = group;
  const { a, b, c } = group.members;
  t.match(await group.untilEqual(), './founded/with f');

  t.test('what a mount has synced is in every folder', async (t) => {
    await rig.sh(CHANGES, { env: { D: `${rig.first.path}/mounted` } });
    await rig.python(SHUFFLE, `${rig.first.path}/shuffled`, '1');
    await rig.first.sync();
    const listing = await a.listing();
    t.match(listing, './mounted/b/c/a/f f');
    t.match(listing, 'posix_acl_default');
    for (const follower of [b, c]) t.equal(await follower.listing(), listing, follower.name);
    between(t, Number(await rig.sh('du -k $Sb/mounted/sparse | cut -f1')), 0, 512, 'holes stay holes');
  });

  t.test('the changes of a stock client reach every folder', async (t) => {
    const client = await attach(t, a.port);
    const fid = await openFile(client, 'founded/with', 1);
    await client.write(fid, 4, Buffer.from(' and that'));
    await client.request('fsync', { fid, datasync: 0 });
    t.equal(await rig.sh('cat $Sb/founded/with $Sc/founded/with'), 'this and that'.repeat(2));
  });

  t.test("edits in the leader's folder reach every folder", async (t) => {
    await rig.sh(CHANGES, { env: { D: `${a.folder}/outside` } });
    await rig.python(SHUFFLE, `${a.folder}/shuffled-outside`, '2');
    await rig.sh('mkdir -p $T/tree/deep; (cd $T/tree/deep; seq 300 | split -l 1 -a 3); mv $T/tree $Sa/');
    t.match(await group.untilEqual(), './tree/deep/xaln f');
  });

  t.test('of a large file that is edited there, only the difference is sent', async (t) => {
    await rig.sh('head -c 24M /dev/urandom >$Sa/large');
    await group.untilEqual();
    const before = a.link.totalBytes;
    await rig.sh('echo x | dd of=$Sa/large bs=1M seek=9 conv=notrunc status=none; echo end >>$Sa/large');
    await group.untilEqual();
    between(t, a.link.totalBytes - before, 1000, 2 << 20, 'bytes to both followers');
    t.strictSame([b.setAside(), c.setAside()], [{}, {}], 'none of this was taken for an edit of theirs');
  });

  t.test("edits in a follower's folder are set aside and repaired", async (t) => {
    const listing = await a.listing();
    await rig.sh(`cd $Sb; echo mine >>founded/with; mkdir -p new/deep; echo stray >new/deep/f; mv tree new/
      rm -r mounted/b; chmod 600 large; setfattr -n user.other -v v outside; echo swapped >t; mv t outside/y/inherits
      touch -r mounted/y/inherits $T/time; echo IN >mounted/y/inherits; touch -r $T/time mounted/y/inherits`);
    t.equal(await group.untilEqual(), listing);
    t.strictSame(b.setAside(), {
      'founded/with': 'this and thatmine\n',
      'new/deep/f': 'stray\n',
      'outside/y/inherits': 'swapped\n',
      'mounted/y/inherits': 'IN\n',
    });
    t.match(b.server.output, /"path":"new\/deep\/f".*set aside/);
  });

  t.test('so are edits made while it was down, and it catches up from the log', async (t) => {
    await c.kill();
    await rig.sh(`echo mine >$Sc/founded/with; rm $Sc/mounted/empty; echo stray >$Sc/stray
      echo missed >>$M/founded/with; mv $M/tree $M/moved`);
    await rig.first.sync();
    const before = a.link.totalBytes;
    await c.start();
    await group.untilInSync();
    await group.untilEqual();
    t.strictSame(c.setAside(), { 'founded/with': 'mine\n', stray: 'stray\n' });
    t.notMatch(c.server.output, 'comparing the folder');
    between(t, a.link.totalBytes - before, 100, 1 << 20, 'bytes');
  });
});

t.test('members that are not root copy what nobody may write', async (t) => {
  const rig = new Rig(t);
  const user = await rig.asUser(12345);
  const group = await Group.start(t, { rig, members: '', mounts: 0 });
  for (const name of 'ab') {
    const member = await group.prepare(name);
    await rig.sh(`chmod 755 .; mkdir ${member.stateDir}; chown 12345:12345 ${member.folder} ${member.stateDir}`);
    await member.start(user);
  }
  await group.untilInSync();
  const client = await (await group.addClient()).mount();
  const inSteps = async (...scripts) => {
    for (const script of scripts) await rig.sh(`cd $M; ${script}`).then(() => client.sync());
  };
  await inSteps(
    'mkdir -p d/e; echo f >d/e/f; setfattr -n user.k -v v d/e/f; chmod 444 d/e/f; chmod 555 d/e d',
    'chmod 755 d d/e; mv d/e e; echo g >e/g; chmod 555 d e',
    'chmod 644 e/f; echo more >>e/f; setfattr -n user.k -v w e/f; chmod 400 e/f; echo more >>e/g; chmod 000 e/g',
  );
  const listing = await group.untilEqual();
  t.match(listing, './e d 555 12345');
  await rig.sh('mkdir $Sb/d/stray; chown 12345 $Sb/d/stray; chmod 500 $Sb/d/stray');
  t.equal(await group.untilEqual(), listing);
  await group.jcfs('handover');
  await inSteps('chmod 755 e; rm -rf e');
  await eventually(async () => !(await group.untilEqual()).includes('./e'));
  const { a, b } = group.members;
  t.strictSame([a.setAside(), b.setAside()], [{}, {}]);

  const follower = (await group.leader()) === a ? b : a;
  const untilLogged = (text) => eventually(() => follower.server.output.includes(text));
  const sh = (script) => rig.sh(`cd ${follower.folder}; ${script}`);
  await sh('mkdir $T/root; echo kept >$T/root/f; mv $T/root root');
  await untilLogged('cannot remove root/f');
  await sh('mkdir -p $T/m/disk; chown 12345 $T/m; mount -t tmpfs disk $T/m/disk; echo other >$T/m/disk/f; mv $T/m m');
  await untilLogged('disk in its folder is another filesystem').finally(async () =>
    t.equal(await sh('cat m/disk/f || true; umount -l m/disk'), 'other', 'a mounted disk is left alone'),
  );
  await sh('chown 12345 root');
  await group.untilEqual();
  t.equal(await rig.sh(`cat ${follower.stateDir}/set-aside/*/root/f`), 'kept', 'one copy, after several tries');
});

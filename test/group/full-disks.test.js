import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Disks } from '../support/disks.js';
import { Group } from '../support/groups.js';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';

const NO_SPACE = { stderr: /No space left on device/ };

t.test('a group is full before any of its disks is, and goes on once files are deleted', async (t) => {
  const rig = new Rig(t);
  const disks = await Disks.of(rig);
  const group = await Group.start(t, { rig, members: '', isDirect: true });
  // Each member has its folder and its state on one disk.
  for (const [name, size, files] of [
    ['a', '256M'],
    ['b', '96M', 600],
    ['c', '96M', 600],
  ]) {
    const { path } = await (await disks.make(size, files)).mount(join(rig.root, `disk-${name}`));
    const member = Object.assign(await group.prepare(name), { folder: `${path}/export`, stateDir: `${path}/state` });
    mkdirSync((rig.env[`S${name}`] = member.folder));
    await member.start();
  }
  await group.untilInSync();
  const { a, b, c } = group.members;
  const journaled = await (await group.addClient()).mount();
  await (await group.addClient(['--coherence', 'none'])).mount();
  const { epoch } = await group.status();
  const availableMiB = async () => Number(await rig.sh('df -BM --output=avail $M2 | tr -dc 0-9'));
  const atFirst = await availableMiB();
  t.ok(atFirst < 96, 'df shows the room on the smallest disk');

  t.afterEach(async (t) => {
    await rig.sh('jcfs sync $M || true; rm -rf $M/*');
    await eventually(() => journaled.sync().catch(() => undefined));
    // The newest file of a member's log stays.
    await eventually(async () => (await availableMiB()) >= atFirst - 30);
    await rig.sh('echo fits >$M/small; sync $M/small');
    await group.untilInSync();
    t.parent.equal((await group.status()).epoch, epoch, 'the leader has stayed');
    t.parent.match(await group.untilEqual(), './small f');
  });

  // This comes first, while the member's log is empty. A log that it drops would give it more room.
  t.test('a member that returns to more than it can hold', async (t) => {
    await c.stop();
    await rig.sh('head -c 25M /dev/urandom >$M/large; sync $M/large');
    await rig.sh('fallocate -l $(($(df -B1 --output=avail $Sc | tail -1) - (24 << 20))) $Sc/../other');
    await c.start();
    await eventually(() => /has no room for files/.test(c.server.output));
    await rig.sh('rm $M/large; jcfs sync $M');
    await t.resolves(group.untilInSync());
    await rig.sh('rm $Sc/../other');
  });

  t.test('a write', async (t) => {
    t.match(await rig.attempt('dd if=/dev/urandom of=$M2/large bs=1M count=100'), NO_SPACE);
    t.match(a.server.output, /the group is full/);
  });

  t.test('unsent work, and copies of it on the server', async (t) => {
    const script = 'head -c 12M /dev/urandom >$M/part; for n in $(seq 9); do cp $M/part $M/$n; sync $M/$n; done';
    t.match(await rig.attempt(script), NO_SPACE);
  });

  t.test('empty files', async (t) => {
    t.match(await rig.attempt('cd $M; touch $(seq 700); sync 700'), NO_SPACE);
  });

  t.test('sparse writes take as little room on followers as on the leader', async (t) => {
    await rig.python(`fd = os.open(M + '/sparse', os.O_WRONLY | os.O_CREAT)
for index in range(240): os.pwrite(fd, b'x', index * 250_000)
os.fsync(fd)`);
    await rig.sh('cp --sparse=always $Sa/sparse $Sa/../moved; mv $Sa/../moved $Sa/');
    await group.untilEqual();
    t.equal(await rig.sh('du -m $Sa/* $Sb/* $Sc/* | cut -f 1 | sort -n | tail -1'), '1');
  });

  t.test("files that are put in the leader's folder", async (t) => {
    await rig.sh('head -c 100M /dev/urandom | split -b 1M - $Sa/');
    await eventually(() => [b, c].every(({ server }) => /has no room for files/.test(server.output)));
    t.match(await rig.attempt('echo more >$M2/more'), NO_SPACE);
    await rig.sh('rm $Sa/*');
  });
});

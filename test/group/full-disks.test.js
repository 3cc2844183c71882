import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Disks } from '../support/disks.js';
import { Group } from '../support/groups.js';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';

/** Each member has its folder and its state on one disk of the given size. */
async function startOnDisks(t, sizes) {
  const rig = new Rig(t);
  const disks = await Disks.of(rig);
  const group = await Group.start(t, { rig, members: '' });
  for (const [name, size] of Object.entries(sizes)) {
    const { path } = await (await disks.make(size)).mount(join(rig.root, `disk-${name}`));
    const member = Object.assign(await group.prepare(name), { folder: `${path}/export`, stateDir: `${path}/state` });
    mkdirSync((rig.env[`S${name}`] = member.folder));
    await member.start();
  }
  await group.untilInSync();
  return group;
}

t.test('a group is full before any of its disks is, and goes on once a file is deleted', async (t) => {
  const group = await startOnDisks(t, { a: '256M', b: '96M', c: '96M' });
  const { rig } = group;
  const journaled = await (await group.addClient()).mount();
  await (await group.addClient(['--coherence', 'none'])).mount();
  const { epoch } = await group.status();
  const availableMiB = async () => Number(await rig.sh('df -BM --output=avail $M2 | tr -dc 0-9'));
  t.ok((await availableMiB()) < 96, 'df shows the room on the smallest disk');

  const fillers = {
    'a write': 'head -c 100M /dev/urandom >$M2/large',
    'a copy on the server':
      'head -c 12M /dev/urandom >$M2/part; for n in $(seq 9); do cp $M/part $M/large$n; sync $M/large$n; done',
    'unsent work': 'head -c 100M /dev/urandom >$M/large; sync $M/large',
  };
  for (const [name, script] of Object.entries(fillers)) {
    t.match(await rig.attempt(script), { stderr: /No space left on device/ }, name);
    await rig.sh('jcfs sync $M || true; rm $M/large*');
    await eventually(() => journaled.sync().catch(() => undefined));
    await eventually(async () => (await availableMiB()) >= 1);
    await rig.sh('echo fits >$M/small; sync $M/small; rm -f $M/part; jcfs sync $M');
    t.match(await group.status(), { epoch, members: Array(3).fill({ state: /leader|in-sync/ }) });
  }
  t.match(await group.untilEqual(), './small f');
  t.match(group.members.a.server.output, /the group is full/);
});

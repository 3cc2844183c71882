import { randomBytes } from 'node:crypto';
import t from 'tap';
import { Group } from '../support/groups.js';
import { eventually } from '../support/processes.js';

/** Works in the folder until $T/stop appears. Prints the number of rounds, and the longest time that one took. */
const WORKER = `import time
top, rounds, longest = os.environ[sys.argv[1]] + '/' + sys.argv[1], 0, 0
os.mkdir(top)
log = os.open(top + '/log', os.O_CREAT | os.O_WRONLY | os.O_APPEND, 0o444)
while not os.path.exists(os.environ['T'] + '/stop'):
    start = time.time()
    os.mkdir(top + '/d')
    with open(top + '/d/new', 'x') as file: file.write(str(rounds))
    os.rename(top + '/d/new', top + '/last')
    os.rmdir(top + '/d')
    os.write(log, b'%d\\n' % rounds)
    os.fsync(log)
    assert open(top + '/last').read() == str(rounds)
    rounds, longest = rounds + 1, max(longest, time.time() - start)
print(rounds, longest)`;

const leaderOf = async (client) => {
  const { state, group } = await client.status();
  return state !== 'offline' && group?.leader;
};

t.test('mounts of a real group', async (t) => {
  const big = randomBytes(8 << 20);
  const group = await Group.start(t, { files: { f: 'text\n', 'sub/g': 'below\n', big }, mounts: 0 });
  const { rig, members } = group;
  const { a, b, c } = members;
  const list = (...some) => `tcp://${some.map(({ address }) => address.slice('tcp://'.length)).join()}`;

  await t.test('no call fails at a handover, in any mode', async (t) => {
    const modes = ['journal', 'close-to-open', 'none'];
    for (const mode of modes) await (await group.addClient(['--coherence', mode], c)).mount();
    t.match(await rig.sh('jcfs status $M3'), /\n {2}group +g, leader a, epoch \d+\n/);
    const working = Promise.all(['M', 'M2', 'M3'].map((name) => rig.python(WORKER, name)));
    for (const name of 'bca') {
      await Promise.race([working, rig.sh(`until [ -e $S${name}/M3/last ]; do sleep 0.05; done`)]);
      await group.jcfs('handover', name);
      for (const client of rig.clients) await eventually(async () => (await leaderOf(client)) === name);
    }
    await rig.sh('touch $T/stop');
    const results = await working;
    t.comment(`rounds, and the longest in seconds: ${results.join(', ')}`);
    t.same(await rig.first.sync(), []);
    for (const [index, name] of ['M', 'M2', 'M3'].entries())
      await t.resolves(rig.sh(`seq 0 ${parseInt(results[index]) - 1} | cmp - $Sa/${name}/log`), modes[index]);
    for (const client of rig.clients.slice(1)) await client.umount();
  });

  await t.test('a large file comes from every member', async (t) => {
    await group.untilInSync();
    const links = [a.link, b.link, c.link];
    for (const link of links) Object.assign(link, { bitsPerSecond: 40e6, bytes: { up: 0, down: 0 } });
    await rig.sh('cmp $M/big $Sa/big');
    const shares = links.map(({ bytes }) => bytes.down / big.length);
    for (const link of links) link.bitsPerSecond = Infinity;
    t.ok(
      shares.every((share) => share > 0.1 && share < 0.7),
      shares.join(' '),
    );
    await rig.first.umount();
  });

  await t.test('the default cache and the members are found again, whatever is listed', async (t) => {
    await rig.sh(`jcfs mount ${list(a, b)}/sub $M; cat $M/g; jcfs umount $M`);
    for (const member of [a, b, c]) member.link.cut();
    const script = `jcfs mount ${list(c)}/sub $M; cat $M/g; ls $HOME/.cache/jcfs/*/cache.db | wc -l; jcfs umount $M`;
    t.equal(await rig.sh(script), 'below\n1');
    for (const member of [a, b]) member.link.up();
    await group.leader();
    t.equal(await rig.sh(`jcfs mount ${list(c)}/sub $M; echo more >>$M/g; jcfs sync $M; cat $Sa/sub/g`), 'below\nmore');
  });
});

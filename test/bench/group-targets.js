/** Server groups: failovers, the cost of replication, reads from several members, and the costs that bound a group's size. */
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Group } from '../support/groups.js';
import { manyFiles, plant } from '../support/scratch.js';
import { expectSame, median, medians, MiB, mountDirectly, NPM, peakMiB, timed } from './measure.js';

const ROUNDS = 5;
const MS_PER_TICK = 10;

/** Appends with fsync until $T/stop is there, and prints the longest time between two records that have reached the group. */
const WRITER = `import time
fd = os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
copies, longest, last = sys.argv[2:], 0, time.perf_counter()
while not os.path.exists(os.environ['T'] + '/stop'):
    os.write(fd, b'record\\n'); os.fsync(fd)
    while sum(os.path.exists(copy) and os.path.getsize(copy) == os.fstat(fd).st_size for copy in copies) < 2: time.sleep(0.002)
    longest, last = max(longest, time.perf_counter() - last), time.perf_counter()
    time.sleep(0.01)
print(longest)`;

function cpuMs(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'latin1').split(') ')[1].split(' ');
  return (Number(fields[11]) + Number(fields[12])) * MS_PER_TICK;
}

/** Resolves to the processor time that each process spends during the work. */
async function cpuDuring(pids, work) {
  const before = pids.map(cpuMs);
  await work();
  return pids.map((pid, index) => cpuMs(pid) - before[index]);
}

/** The longest pause of a writer on the mount while `fault` strikes the leader. */
async function pauseDuring(group, client, fault) {
  const { rig } = group;
  const leader = await group.leader();
  await rig.sh(`rm -f $T/stop; touch ${client.path}/log`);
  const copies = Object.values(group.members).map(({ folder }) => `${folder}/log`);
  const writer = rig.python(WRITER, `${client.path}/log`, ...copies);
  await sleep(1000);
  const recover = await fault(leader);
  await group.leader(leader);
  await sleep(1000);
  await rig.sh('touch $T/stop');
  const seconds = Number(await writer);
  await recover?.();
  await group.untilInSync();
  return seconds;
}

const kill = (leader) => leader.kill().then(() => () => leader.start());

async function reportPauses(group, client, report, what) {
  const handOver = async () => void (await group.jcfs('handover'));
  for (const [name, fault, limit] of [
    ['a killed leader', kill, 10],
    ['a handover', handOver, 1],
  ]) {
    const pauses = [];
    for (let round = 0; round < ROUNDS; round++) pauses.push(await pauseDuring(group, client, fault));
    report(`writes go on after ${name}, ${what}, at worst of ${ROUNDS}`, Math.max(...pauses), limit, 's');
  }
}

/** Counts the bytes of the connections that do not begin with TLS, as those between members do. */
function countMountBytes(members) {
  const [counter, isMount] = [{ bytes: 0 }, new WeakMap()];
  for (const { link } of members)
    link.filter = (chunk, _, socket) => {
      if (!isMount.has(socket)) isMount.set(socket, chunk[1] !== 3);
      if (isMount.get(socket)) counter.bytes += chunk.length;
      return true;
    };
  return counter;
}

export const GROUP_TARGETS = {
  async failover(rig, report) {
    const group = await Group.start(undefined, { rig, mounts: 0, isDirect: true });
    for (const coherence of ['journal', 'strict']) {
      const client = await (await group.addClient(['--coherence', coherence])).mount();
      await reportPauses(group, client, report, coherence);
      await client.umount();
    }
  },

  async largeGroup(rig, report) {
    const group = await Group.start(undefined, { rig, members: '', mounts: 0 });
    const members = await Promise.all([...'abc'].map((name) => group.prepare(name)));
    plant(members[0].folder, manyFiles(100_000, 100));
    const began = performance.now();
    for (const member of members) await member.start();
    await group.untilInSync(undefined, 1_800_000);
    report(
      'founding a group of 100,000 files, and filling two members',
      (performance.now() - began) / 1000,
      undefined,
      's',
    );
    const client = await (await group.addClient()).mount();
    const readAll = async () => expectSame((await timed(rig, 'grep -rc "" $M/d* | wc -l')).output, '100000', 'reading');
    await readAll();
    await client.sync();
    const leader = await group.leader();
    const peaks = members.map(({ pid }) => peakMiB(pid));
    const counter = countMountBytes(members);
    await leader.kill();
    await group.leader(leader);
    await client.sync();
    await readAll();
    report('a failover with 100,000 cached files, and reading them again', counter.bytes / 1024, 64, 'KiB on the wire');
    await leader.start();
    await group.untilInSync();
    await reportPauses(group, client, report, 'with 100,000 files');
    report(
      'memory of a member with 100,000 files',
      Math.max(...peaks, ...members.map(({ pid }) => peakMiB(pid))),
      300,
      'MiB',
    );
  },

  async replication(rig, report) {
    const group = await Group.start(undefined, { rig, mounts: 0, isDirect: true });
    const [lone, grouped] = [await mountDirectly(rig), await (await group.addClient()).mount()];
    const pids = Object.values(group.members).map(({ pid }) => pid);
    await rig.sh(`tar -C ${NPM} -cf $T/npm.tar .; head -c 256M /dev/urandom >$T/large`);
    let round = 0;
    const measure = (client, script) => async () => {
      await rig.sh('sync -f $T');
      const env = { D: `${client.path}/${round++}` };
      return (await timed(rig, `mkdir $D; ${script}; jcfs sync ${client.path}`, { env })).seconds;
    };
    const compare = async (what, script, limit) => {
      const [alone, replicated] = await medians(ROUNDS, measure(lone, script), measure(grouped, script));
      const times = `${replicated.toFixed(2)} s against ${alone.toFixed(2)} s`;
      report(
        `${what} and \`sync\` with three members (${times})`,
        replicated / alone,
        limit,
        "times a lone controller's",
      );
      return cpuDuring(pids, measure(grouped, script));
    };
    const files = Number(await rig.sh('tar -tf $T/npm.tar | wc -l'));
    const [leaderMs, ...followerMs] = await compare('untar', 'tar -C $D --no-same-owner -xf $T/npm.tar', 3);
    report('processor time of the leader for each new file', leaderMs / files, undefined, 'ms');
    report('the same, of a follower', median(followerMs) / files, undefined, 'ms');
    const [leaderBulkMs, ...followerBulkMs] = await compare('256 MiB', 'dd if=$T/large of=$D/f bs=1M status=none');
    report('processor time of the leader for each MiB written', leaderBulkMs / 256, undefined, 'ms');
    report('the same, of a follower', median(followerBulkMs) / 256, undefined, 'ms');
    await compare(
      '200 appends with `fsync`',
      `python3 -c "import os
fd = os.open('$D/f', os.O_WRONLY | os.O_CREAT)
for _ in range(200): os.write(fd, b'x'); os.fsync(fd)"`,
    );
    report('memory of a member', Math.max(...pids.map(peakMiB)), 300, 'MiB');
  },

  async idleGroup(rig, report) {
    const [seconds, mounts] = [30, 8];
    const group = await Group.start(undefined, { rig, mounts: 0, isDirect: true });
    const pids = [group.etcd.nodes[0].pid, group.members.a.pid];
    const [etcdMs, aloneMs] = await cpuDuring(pids, () => sleep(seconds * 1000));
    report('processor time of etcd for an idle group of three', etcdMs / seconds, undefined, 'ms a second');
    report('the same, of its leader', aloneMs / seconds, undefined, 'ms a second');
    for (let count = 0; count < mounts; count++) await (await group.addClient()).mount();
    const [, busyMs] = await cpuDuring(pids, () => sleep(seconds * 1000));
    report('more for each idle mount', (busyMs - aloneMs) / seconds / mounts, undefined, 'ms a second');
  },

  async spreadReads(rig, report) {
    const groups = [];
    for (const [name, members] of [
      ['one', 'a'],
      ['three', 'abc'],
    ]) {
      const group = await Group.start(undefined, { rig, name, members, mounts: 0, etcd: groups[0]?.etcd });
      await rig.sh(`head -c 128M /dev/urandom >${group.members.a.folder}/large`);
      await group.untilEqual();
      for (const { link } of Object.values(group.members)) link.bitsPerSecond = 200e6;
      groups.push(group);
    }
    const read = (group) => async () => {
      const client = await (await group.addClient()).mount();
      const { seconds, output } = await timed(rig, `wc -c <(cat ${client.path}/large) | cut -d' ' -f1`);
      expectSame(output, String(128 * MiB), 'reading');
      await client.umount();
      return seconds;
    };
    const [one, three] = await medians(3, ...groups.map(read));
    const times = `${three.toFixed(2)} s against ${one.toFixed(2)} s`;
    report(
      `128 MiB read cold from three members at 200 Mbit/s each (${times})`,
      three / one,
      0.5,
      'times the time from one',
    );
  },
};

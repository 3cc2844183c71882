/**
 * What goes wrong. `strike` resolves once the fault is in place, to a function that heals it. It is given the site, the
 * stock clients, a generator, the leader's name, and the followers' names in a random order.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { captureDisks } from '../../support/disks.js';
import { eventually } from '../../support/processes.js';

const together =
  (...heals) =>
  () =>
    Promise.all(heals.map((heal) => heal()));

async function kill(site, ...names) {
  await Promise.all(names.map((name) => site.kill(name)));
  return () => Promise.all(names.map((name) => site.start(name)));
}

async function killEtcd(nodes) {
  await Promise.all(nodes.map((node) => node.kill()));
  return () => Promise.all(nodes.map((node) => node.start()));
}

/** Silent in both directions or in one, or refused. */
function partition({ network }, random, some, others) {
  return random.pick([
    () => network.separate(some, others),
    () => network.block(some, others),
    () => network.block(others, some),
    () => network.cut(some, others),
  ])();
}

async function expectSuccess(site, name, cause) {
  const status = await site.end(name, cause);
  if (status !== 0) site.onFault(`${name} stopped with ${status}: ${site.member(name).server.output.slice(-1500)}`);
}

/** On a busy machine a member can fall out of sync at any time, and a command then asks to be run again. */
async function command(site, ...args) {
  const mayRetry =
    /try again|not in sync|no other member is in sync|would be in sync|has no leader|does not answer|has not taken over/;
  await eventually(() =>
    site.group.jcfs(...args).catch((error) => (mayRetry.test(error.message) ? sleep(200) : Promise.reject(error))),
  );
}

/**
 * One of these strikes in each step.
 * - `isOutage`: nothing can be written until it has healed. Any other fault lasts until writes go on in spite of it.
 * - `isPlanned`: the change of leader is no failover.
 * - `mayOverlap`: a fault of SIDE_FAULTS may strike at the same time.
 */
export const FAULTS = {
  killLeader: { weight: 10, mayOverlap: true, strike: ({ site, leader }) => kill(site, leader) },

  freezeLeader: { weight: 8, mayOverlap: true, strike: ({ site, leader }) => site.freeze(leader) },

  /** Its stock client still reaches it, and in half the cases so do the mounts. */
  isolateLeader: {
    weight: 8,
    mayOverlap: true,
    strike: ({ site, random, leader, followers }) =>
      site.network.separate([leader], [...followers, ...site.etcdNodes, ...(random.chance(0.5) ? site.mounts : [])]),
  },

  /** A leader with a write that it cannot replicate answers nothing. Only its lease keeps an idle one from answering reads. */
  isolateIdleLeader: {
    weight: 1,
    async strike({ site, stock, leader, followers }) {
      const heals = [site.network.cut([leader], site.mounts), stock.onlyRead(leader)];
      // The controller compacts its journal up to 10 s after the last change, which is a write too.
      await sleep(12_000);
      heals.push(site.network.separate([leader], [...followers, ...site.etcdNodes]));
      return () => sleep(500).then(together(...heals));
    },
  },

  leaderLosesEtcd: {
    weight: 5,
    mayOverlap: true,
    strike: ({ site, random, leader }) => partition(site, random, [leader], site.etcdNodes),
  },

  leaderLosesFollowers: {
    weight: 4,
    strike: ({ site, random, leader, followers }) => partition(site, random, [leader], followers),
  },

  /** As an etcd leader that wakes from a pause can. The leader cannot ask etcd, and believes that its lease is running. */
  leaseEndsEarly: {
    weight: 14,
    mayOverlap: true,
    async strike({ site, random, leader, followers }) {
      const { lease } = (await site.view()).leader ?? {};
      const heal = site.network.separate([leader], [...site.etcdNodes, ...followers.slice(0, random.below(3))]);
      const revoke = () => site.group.registry.etcd.revoke(lease).then(() => true);
      if (lease) await eventually(() => revoke().catch(() => false));
      return heal;
    },
  },

  powerOfLeader: { weight: 6, mayOverlap: true, strike: ({ site, leader }) => site.cutPower([leader]) },

  /** The next leader dies while it takes over. */
  killTwoLeaders: {
    weight: 4,
    async strike({ site, random, leader }) {
      const restart = await kill(site, leader);
      const next = await eventually(async () => {
        const name = (await site.view()).leader?.member;
        return (name !== leader && name) || sleep(30);
      });
      await sleep(random.below(300));
      const heal = random.chance(0.5) ? await kill(site, next) : await site.cutPower([next]);
      await restart();
      return heal;
    },
  },

  /** A follower comes back with an earlier copy of its disk, while the leader is away. */
  oldDisk: {
    weight: 2,
    async strike({ site, random, leader, followers: [follower] }) {
      const thaw = site.freeze(follower);
      const restore = await captureDisks([site.member(follower).disk]).finally(thaw);
      await sleep(500 + random.below(1500));
      await site.kill(follower);
      const restart = await kill(site, leader);
      site.powerCuts++;
      await restore();
      await site.start(follower);
      return restart;
    },
  },

  killAll: { weight: 2, isOutage: true, strike: ({ site }) => kill(site, ...site.names) },

  powerOfAll: { weight: 4, isOutage: true, strike: ({ site }) => site.cutPower(site.names) },

  etcdDown: {
    weight: 2,
    isOutage: true,
    async strike({ site }) {
      const restart = await killEtcd(site.etcd.nodes);
      await sleep(4000);
      return restart;
    },
  },

  handover: {
    weight: 5,
    isPlanned: true,
    strike: ({ site, random, followers }) => command(site, 'handover', ...followers.slice(0, random.below(2))),
  },

  restartLeader: {
    weight: 2,
    isPlanned: true,
    async strike({ site, leader }) {
      await expectSuccess(site, leader, (child) => child.kill('SIGTERM'));
      return () => site.start(leader);
    },
  },

  /** The spare machine joins with an empty disk, and then any other member leaves. */
  replaceMember: {
    weight: 2,
    isPlanned: true,
    async strike({ site, random }) {
      const [joining, leaving] = [site.spare, random.pick(site.names)];
      await site.wipe(joining);
      await site.start(joining);
      site.names = [...site.names, joining];
      await site.group.untilInSync(site.names);
      await expectSuccess(site, leaving, () => command(site, 'remove', leaving));
      site.names = site.names.filter((name) => name !== leaving);
    },
  },

  loseFollower: {
    weight: 4,
    isPlanned: true,
    async strike(step) {
      const [lengthMs, heal] = [step.random.below(4500), await step.random.pick(FOLLOWER_FAULTS)(step)];
      const lasted = sleep(lengthMs);
      return () => lasted.then(heal);
    },
  },

  /** A follower comes back under its name with an empty disk. */
  newDisk: {
    weight: 1,
    isPlanned: true,
    async strike({ site, followers: [name] }) {
      await expectSuccess(site, name, (child) => child.kill('SIGTERM'));
      await site.wipe(name);
      await eventually(async () => !(await site.view()).present.has(name) || sleep(100));
      return () => site.start(name);
    },
  },
};

const FOLLOWER_FAULTS = [
  ({ site, followers: [name] }) => kill(site, name),
  ({ site, followers: [name] }) => site.freeze(name),
  ({ site, followers: [name] }) => site.cutPower([name]),
  ({ site, random, leader, followers: [name] }) => partition(site, random, [name], [leader]),
  ({ site, random, followers: [name] }) => partition(site, random, [name], site.etcdNodes),
];

/** These strike shortly before another fault. Together the two may stop all writes, so both heal after a few seconds. */
export const SIDE_FAULTS = {
  follower: { weight: 5, strike: (step) => step.random.pick(FOLLOWER_FAULTS)(step) },

  betweenFollowers: {
    weight: 1,
    strike: ({ site, random, followers: [one, other] }) => partition(site, random, [one], [other]),
  },

  killEtcdNode: {
    weight: 2,
    needsEtcdNodes: 3,
    strike: ({ site, random }) => killEtcd([random.pick(site.etcd.nodes)]),
  },

  freezeEtcdNode: {
    weight: 1,
    needsEtcdNodes: 3,
    strike({ site, random }) {
      const { pid } = random.pick(site.etcd.nodes);
      process.kill(pid, 'SIGSTOP');
      return () => process.kill(pid, 'SIGCONT');
    },
  },

  mounts: {
    weight: 3,
    strike: ({ site, random }) =>
      together(
        ...[random.pick(site.mounts), random.pick(site.mounts)].map((mount) =>
          partition(site, random, [mount], random.chance(0.5) ? site.names : [random.pick(site.names)]),
        ),
      ),
  },
};

import { setTimeout as sleep } from 'node:timers/promises';

/**
 * What can go wrong while the programs run. One fault strikes at a time, picked by weight, and has healed when its
 * `strike` resolves. `strike` is given the Run of chaos.js. A fault with `appliesTo` is used only for the settings
 * that the function accepts.
 */
export const FAULTS = {
  cut: {
    weight: 4,
    async strike({ rig, random }) {
      const { link } = random.pick(rig.clients);
      link.cut();
      await sleep(random.below(400));
      link.up();
    },
  },

  silence: {
    weight: 3,
    async strike({ rig, random }) {
      const { link } = random.pick(rig.clients);
      link.stall();
      await sleep(random.below(800));
      link.up();
    },
  },

  latency: {
    weight: 3,
    async strike({ rig, random }) {
      random.pick(rig.clients).link.roundTripMs = random.pick([0, 0, 2, 10, 30]);
    },
  },

  kill: {
    weight: 1,
    async strike({ rig, serve }) {
      await rig.server.stop('SIGKILL');
      await serve();
    },
  },

  restart: {
    weight: 1,
    async strike({ rig, serve }) {
      await rig.server.stop('SIGTERM');
      await serve();
    },
  },

  /** The controller finds the empty mount point, while the programs on the server go on. */
  exportAway: {
    weight: 1,
    appliesTo: ({ isScoped }) => !isScoped,
    async strike({ rig, random }) {
      await rig.sh('umount --lazy $SERVED');
      await sleep(random.below(1000));
      await rig.sh('stray=$(ls -A $SERVED); mount --bind $S $SERVED; echo "$stray"; [ -z "$stray" ]');
    },
  },

  /** The mounts must not follow it. A rename of a mount point is refused, so the folder above it is moved. */
  subfolderAway: {
    weight: 2,
    appliesTo: ({ isScoped }) => isScoped,
    async strike({ rig, random }) {
      await rig.sh('mv $ABOVE/team $ABOVE/away');
      await sleep(random.below(1000));
      await rig.sh('mv $ABOVE/away $ABOVE/team');
    },
  },

  /** Mounts an old copy of a cache. Of the copy and the original, the later to connect must take a new UUID. */
  copiedCache: {
    weight: 1,
    appliesTo: ({ coherence }) => coherence === 'journal',
    async strike({ rig }) {
      await rig.sh(`rm -rf $T/twin-cache; cp -a $T/cache-backup $T/twin-cache; mkdir -p $T/twin
        jcfs mount $A $T/twin --cache-dir $T/twin-cache; jcfs umount $T/twin`);
    },
  },
};

/** The same for a run on a group. test/group/chaos has many more. */
export const GROUP_FAULTS = {
  handover: {
    weight: 2,
    async strike({ group }) {
      await group.untilInSync();
      await group.jcfs('handover');
    },
  },

  kill: {
    weight: 2,
    async strike({ group, random }) {
      await group.untilInSync();
      const member = random.chance(0.7) ? await group.leader() : random.pick(Object.values(group.members));
      await member.kill();
      await member.start();
      await group.leader();
    },
  },

  copiedCache: FAULTS.copiedCache,
};

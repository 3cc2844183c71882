import { setTimeout as sleep } from 'node:timers/promises';

/**
 * What can go wrong while the programs run. One fault strikes at a time, picked by weight, and has healed when its
 * `strike` resolves. It is given the rig, the seed's generator and the seed's settings. One with `appliesTo` is used
 * only for the settings that it accepts.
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
    async strike({ rig }) {
      await rig.server.stop('SIGKILL');
      await rig.serve();
    },
  },

  restart: {
    weight: 1,
    async strike({ rig }) {
      await rig.server.stop('SIGTERM');
      await rig.serve();
    },
  },
};

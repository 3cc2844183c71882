/** In place of a random source: cuts that keep nothing that was not flushed, or all of it, or only its names. */
export const LOSES_ALL = { pick: (choices) => choices[0], chance: () => true };
export const KEEPS_ALL = { pick: (choices) => choices.at(-1), chance: () => true };
export const LOSES_BYTES = { ...KEEPS_ALL, pick: (choices) => (choices[0].bytes ? choices[0] : choices.at(-1)) };
/** Keeps the bytes that were written in place, and none of the times that they gave their files. */
export const KEEPS_ONLY_BYTES = { ...KEEPS_ALL, pick: (choices) => (choices[0].bytes ? choices.at(-1) : choices[0]) };
export const CUTS = {
  'loses everything': LOSES_ALL,
  'loses nothing': KEEPS_ALL,
  'keeps names and loses bytes': LOSES_BYTES,
};

export async function reboot(world, cut, meanwhile = () => {}) {
  world.cutPower(cut);
  meanwhile((path) => `${world.export}/${path}`);
  await world.startController();
}

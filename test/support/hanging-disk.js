import { Rig } from './rig.js';

/**
 * Mounts a disk at `$S/slow` whose calls can be made to hang. It is a second export, which holds `files`, behind a link that
 * stalls. Call it before the rig serves.
 */
export async function addHangingDisk(rig, files) {
  const disk = await Rig.start(undefined, { files, mounts: 0 });
  const client = await disk.addClient(['--coherence', 'none']);
  await rig.sh('mkdir $S/slow');
  client.path = `${rig.export}/slow`;
  await client.mount();
  rig.cleanups.push(() => disk.close());
  const { link } = client;
  /** The disk hangs in the middle of the write that holds the text. Resolves once it does. */
  const hangAt = (text) =>
    new Promise((onHang) => {
      link.filter = (chunk) => {
        if (!chunk.includes(text)) return true;
        link.filter = () => true;
        link.stall();
        onHang();
        return true;
      };
    });
  return { folder: disk.export, hang: () => link.stall(), hangAt, resume: () => link.up() };
}

/**
 * In a simulated world: makes the next call of that name to the export hang. Resolves, once it does, to the function that
 * lets it go on.
 */
export function hangNext(world, call) {
  return new Promise((onHang) => {
    world.hooks.delay = (name) => {
      if (name !== call) return undefined;
      world.hooks.delay = () => {};
      return new Promise(onHang);
    };
  });
}

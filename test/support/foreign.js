import { plant } from './scratch.js';
import { Rig } from './rig.js';
import { freePort, startDiod } from './styx.js';

/** Starts diod on the rig's export, or starts it again on the same port. */
export async function serveWithDiod(rig) {
  rig.diodPort ??= await freePort();
  const diod = (rig.diod = await startDiod(rig.export, rig.diodPort));
  rig.cleanups.push(() => diod.stop('SIGKILL'));
}

async function mountAll(rig, { mount = [], mounts = 1 }, prepare) {
  for (let count = 0; count < mounts; count++) {
    const client = await rig.addClient(mount);
    prepare(client);
    await client.mount();
  }
  return rig;
}

/** Mounts straight on diod. */
export async function diodRig(t, options = {}) {
  const rig = new Rig(t);
  plant(rig.export, options.files ?? {});
  await serveWithDiod(rig);
  rig.port = rig.diodPort;
  return mountAll(rig, options, (client) => (client.source += `/${rig.export}`));
}

/** Mounts on a controller that stands in front of diod. */
export async function upstreamRig(t, options = {}) {
  const rig = new Rig(t);
  plant(rig.export, options.files ?? {});
  await serveWithDiod(rig);
  await rig.serve(options.serve ?? [], { what: ['--upstream', `tcp://127.0.0.1:${rig.diodPort}/${rig.export}`] });
  return mountAll(rig, options, () => {});
}

/** Makes our own server pass for one that speaks only an older dialect. It takes an unknown suffix for plain 9P2000. */
export function speakOnly(link, dialect) {
  link.filter = (chunk, direction) => {
    if (direction === 'up' && chunk.toString('latin1', 13) === '9P2000.L')
      chunk.write(dialect === '9P2000.u' ? 'u' : 'X', 20);
    return true;
  };
}

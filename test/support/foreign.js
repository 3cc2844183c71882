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

/** A rig whose mounts connect straight to diod. */
export async function diodRig(t, options = {}) {
  const rig = new Rig(t);
  plant(rig.export, options.files ?? {});
  await serveWithDiod(rig);
  rig.port = rig.diodPort;
  return mountAll(rig, options, (client) => (client.source += `/${rig.export}`));
}

/** A rig whose controller serves diod as its upstream. */
export async function upstreamRig(t, options = {}) {
  const rig = new Rig(t);
  plant(rig.export, options.files ?? {});
  await serveWithDiod(rig);
  await rig.serve(options.serve ?? [], { what: ['--upstream', `tcp://127.0.0.1:${rig.diodPort}/${rig.export}`] });
  return mountAll(rig, options, () => {});
}

/** Rewrites Tversion, so that jcfs's server answers in an older dialect. An unknown suffix gets plain 9P2000. */
export function speakOnly(link, dialect) {
  link.filter = (chunk, direction) => {
    if (direction === 'up' && chunk.toString('latin1', 13) === '9P2000.L')
      chunk.write(dialect === '9P2000.u' ? 'u' : 'X', 20);
    return true;
  };
}

/** Spoils the attach name of the control tree, so that a controller passes for any other server. */
export function hideControlTree(link) {
  link.filter = (chunk, direction) => {
    const at = direction === 'up' ? chunk.indexOf('#jcfs') : -1;
    if (at >= 0) chunk.write('#none', at);
    return true;
  };
}

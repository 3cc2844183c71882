import { mkdirSync } from 'node:fs';
import { systemClock } from '../base/clock.js';
import { FsError, hasCode } from '../base/errors.js';
import { type Log, silentLog } from '../base/log.js';
import { Controller, type ControllerOptions } from '../controller/controller.js';
import { formatAddress, isLocalOnly, parseAddress } from '../styx/address.js';
import { DEFAULT_LISTEN_PORT } from '../styx/constants.js';
import { listen, type Listener } from '../styx/transport.js';
import { LocalTree } from '../tree/local-tree.js';
import { canonical, defaultStateDir, isWithin } from './locations.js';

export interface ExportOptions extends Omit<ControllerOptions, 'tree' | 'stateDir' | 'clock' | 'log'> {
  folder: string;
  stateDir?: string;
  log?: Log;
}

export interface ServeOptions extends ExportOptions {
  listen?: string[];
  /** Allows plain TCP beyond loopback. */
  insecure?: boolean;
}

export interface Server {
  /** With the ports that were taken, where 0 was asked for. */
  addresses: string[];
  close(): Promise<void>;
}

/** `privateFolder` is kept out of the export, should it lie within. */
export async function startController(
  { folder, log = silentLog, ...options }: ExportOptions,
  privateFolder?: string,
): Promise<Controller> {
  const tree = new LocalTree(folder);
  const stateDir = canonical(options.stateDir ?? defaultStateDir(tree.location));
  try {
    const hidden = privateFolder ?? stateDir;
    if (hidden === tree.location)
      throw new FsError(
        'EINVAL',
        `${folder} cannot be exported and hold jcfs's own files too: give them another folder`,
      );
    mkdirSync(stateDir, { recursive: true, mode: 0o700 });
    if (isWithin(hidden, tree.location)) tree.hide(hidden);
  } catch (error) {
    tree.close();
    throw error;
  }
  return Controller.start({ ...options, tree, stateDir, clock: systemClock, log }).catch((error: unknown) => {
    throw hasCode(error, 'EBUSY')
      ? new FsError('EBUSY', `another controller is using ${stateDir}: stop it, or give another --state-dir`)
      : error;
  });
}

export async function serve(options: ServeOptions): Promise<Server> {
  const addresses = (options.listen ?? [`tcp://127.0.0.1:${DEFAULT_LISTEN_PORT}`]).map(parseAddress);
  const exposed = addresses.find((address) => !isLocalOnly(address));
  if (exposed && !options.insecure) {
    throw new FsError(
      'EACCES',
      `${formatAddress(exposed)} would let anyone on the network in: listen on loopback, or add --insecure`,
    );
  }
  const controller = await startController(options);
  const listeners: Listener[] = [];
  const close = async (): Promise<void> => {
    for (const listener of listeners) listener.close();
    await controller.close();
  };
  try {
    for (const address of addresses) listeners.push(await listen(address, (stream) => controller.accept(stream)));
  } catch (error) {
    await close();
    throw error;
  }
  return { addresses: listeners.map(({ address }) => formatAddress(address)), close };
}

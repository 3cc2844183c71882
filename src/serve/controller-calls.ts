/** The calls that a running controller answers on its control socket. */
import { FsError } from '../base/errors.js';
import type { Controller } from '../controller/controller.js';
import type { CacheSummary } from '../controller/session/sessions.js';
import { otherExportsState } from '../controller/tracking/export-root.js';
import type { Call } from '../host/calls.js';
import type { Keyring } from './keys.js';

export interface ServerStatus {
  /** The folder, or the upstream address. */
  export: string;
  pid: number;
  connections: number;
  addresses: string[];
}

export interface ControllerCalls {
  status: Call<null, ServerStatus>;
  /** Resolves once the process has been told to end. */
  stop: Call<null, true>;
  caches: Call<null, CacheSummary[]>;
  /** Forgets the cache with this UUID. Resolves to the number of caches that were forgotten. */
  forget: Call<string, number>;
  /** Accepts a replaced export. The request is its location, so that a wrong state folder cannot accept another. */
  accept: Call<string, true>;
  /** Disconnects and forgets the caches whose keys have been revoked, and disconnects those whose keys have a new expiry. */
  keysChanged: Call<null, void>;
}

/** See `ControllerCalls.keysChanged`. */
export async function enforceKeys(
  keyring: Keyring,
  server: Pick<Controller, 'disconnect' | 'forgetCaches'>,
): Promise<void> {
  // A client that connected without TLS has the empty key id.
  const ids = new Set(['', ...keyring.ids()]);
  const isRevoked = ({ keyId }: { keyId: string }): boolean => !ids.has(keyId);
  server.disconnect(isRevoked);
  // Forgetting a cache lets it come back with a new key.
  await server.forgetCaches(isRevoked);
  server.disconnect(({ keyId, expiresMs }) => keyId !== '' && keyring.find(keyId)?.expiresMs !== expiresMs);
}

/** Without `stop`, the controller is part of another program. */
export const stopCall =
  (stop: (() => void) | undefined): ControllerCalls['stop'] =>
  async () => {
    if (!stop) throw new FsError('EINVAL', `that controller is part of another program, process ${process.pid}`);
    // The answer goes out first.
    setImmediate(stop);
    return true;
  };

export function controllerCalls(
  controller: Controller,
  keyring: Keyring,
  addresses: string[],
  stop: (() => void) | undefined,
): ControllerCalls {
  return {
    status: async () => ({
      export: controller.location,
      pid: process.pid,
      connections: controller.counts.connections,
      addresses,
    }),
    stop: stopCall(stop),
    caches: async () => controller.caches(),
    forget: (uuid) => controller.forgetCaches((cache) => cache.uuid === uuid),
    async accept(location) {
      if (location !== controller.location) throw otherExportsState(controller.location);
      await controller.acceptRoot();
      return true;
    },
    keysChanged: () => enforceKeys(keyring, controller),
  };
}

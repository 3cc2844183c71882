/** The two Unix sockets in the state folder of a running controller: one for commands, and one for 9P from ssh. */
import { closeSync, constants, existsSync, openSync } from 'node:fs';
import { join } from 'node:path';

const CONTROL_SOCKET = 'control.sock';

/** A hint that a controller is running. A killed controller leaves its socket behind. */
export const hasControlSocket = (stateDir: string): boolean => existsSync(join(stateDir, CONTROL_SOCKET));

/** The paths go through a descriptor of the folder, since a socket's path must be short. They last until `close`. */
export function openSockets(stateDir: string): { control: string; styx: string; close(): void } {
  const fd = openSync(stateDir, constants.O_RDONLY | constants.O_DIRECTORY);
  return {
    control: `/proc/self/fd/${fd}/${CONTROL_SOCKET}`,
    styx: `/proc/self/fd/${fd}/9p.sock`,
    close: () => closeSync(fd),
  };
}

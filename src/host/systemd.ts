/** Support for the units in docs/systemd: finding their state folders, and reporting readiness. */
import { accessSync, constants, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { runProgram } from '../base/programs.js';
import { canonical } from './paths.js';

const UNIT_STATE_HOME = '/var/lib/jcfs';

function mayEnter(folder: string): boolean {
  try {
    accessSync(folder, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** The reverse of "systemd-escape --path". */
function pathOfInstance(instance: string): string {
  const bytes = instance
    .replaceAll('-', '/')
    .replace(/\\x([0-9a-f]{2})/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return `/${Buffer.from(bytes, 'latin1').toString()}`;
}

/** The state folders of jcfs-serve@ and jcfs-member@ units that this user may enter: for one export, or for all. */
export function unitStateDirs(exported?: string): string[] {
  return (mayEnter(UNIT_STATE_HOME) ? readdirSync(UNIT_STATE_HOME) : [])
    .filter((instance) => exported === undefined || canonical(pathOfInstance(instance)) === exported)
    .map((instance) => join(UNIT_STATE_HOME, instance))
    .filter(mayEnter);
}

/**
 * Tells systemd that this service has started, so that the units ordered after it can start. It runs systemd-notify,
 * since Node cannot write to a Unix datagram socket.
 */
export async function tellSystemdReady(): Promise<void> {
  const { NOTIFY_SOCKET, SYSTEMD_EXEC_PID = String(process.pid) } = process.env;
  // Only the unit's main process reports, and not a child that inherited the variable.
  if (NOTIFY_SOCKET === undefined || SYSTEMD_EXEC_PID !== String(process.pid)) return;
  await runProgram('systemd-notify', ['--ready'], { env: { NOTIFY_SOCKET } });
}

/** What jcfs knows of the units in docs/systemd. */
import { accessSync, constants, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../base/errors.js';
import { runProgram } from '../base/programs.js';
import { canonical } from './paths.js';
import { warn } from '../cli/output.js';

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

/** The state folders of jcfs-serve@ units that this user may enter: those of one export, or of all. */
export function unitStateDirs(exported?: string): string[] {
  return (mayEnter(UNIT_STATE_HOME) ? readdirSync(UNIT_STATE_HOME) : [])
    .filter((instance) => exported === undefined || canonical(pathOfInstance(instance)) === exported)
    .map((instance) => join(UNIT_STATE_HOME, instance))
    .filter(mayEnter);
}

/** Lets the units that are ordered after this one start. Node cannot write to that kind of socket itself. */
export async function tellSystemdReady(): Promise<void> {
  const { NOTIFY_SOCKET, SYSTEMD_EXEC_PID = String(process.pid) } = process.env;
  // A process that only inherited the socket does not speak for the unit.
  if (NOTIFY_SOCKET === undefined || SYSTEMD_EXEC_PID !== String(process.pid)) return;
  await runProgram('systemd-notify', ['--ready'], { env: { NOTIFY_SOCKET } }).catch((error: unknown) =>
    warn(`cannot tell systemd that this has started: ${messageOf(error)}`),
  );
}

import { FsError } from '../base/errors.js';
import { callSocket, type ResultOf } from '../host/calls.js';
import type { ControllerCalls } from '../serve/controller-calls.js';
import { openSockets } from '../serve/state-sockets.js';

/** Makes a call on the control socket of a controller. Resolves to undefined if no controller is running. */
export async function callController<Name extends keyof ControllerCalls>(
  stateDir: string,
  name: Name,
  request: Parameters<ControllerCalls[Name]>[0],
): Promise<ResultOf<ControllerCalls[Name]> | undefined> {
  const sockets = openSockets(stateDir);
  const noAnswer = new FsError('ENOTCONN');
  try {
    return (await callSocket(sockets.control, name, request, noAnswer)) as ResultOf<ControllerCalls[Name]>;
  } catch (error) {
    if (error === noAnswer) return undefined;
    throw error;
  } finally {
    sockets.close();
  }
}

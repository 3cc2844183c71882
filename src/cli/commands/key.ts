import { keyFileText, Keyring } from '../keys.js';
import { say } from '../output.js';
import { callController, findStateDir, type StateFlags } from '../state-folder.js';

export async function add(name: string, flags: StateFlags & { readOnly?: boolean }): Promise<void> {
  process.stdout.write(keyFileText(new Keyring(findStateDir(flags)).add(name, flags.readOnly === true)));
}

export async function list(flags: StateFlags): Promise<void> {
  const keys = new Keyring(findStateDir(flags)).all();
  const lines = keys.map(
    ({ name, readOnly, created }) => `${name}  ${readOnly ? 'read-only' : 'read-write'}  made ${created.slice(0, 10)}`,
  );
  say(lines.join('\n') || 'there are no keys');
}

export async function revoke(name: string, flags: StateFlags): Promise<void> {
  const stateDir = findStateDir(flags);
  new Keyring(stateDir).revoke(name);
  await callController(stateDir, 'keysChanged', null);
}

import { existsSync, fstatSync, lstatSync } from 'node:fs';
import { keyFileText, Keyring } from '../../serve/keys.js';
import { say, warn } from '../output.js';
import { callController, findStateDir, type StateFlags } from '../../admin/find-state-dir.js';

/** A key that root made as itself could not be read by a controller that runs as someone else. */
function actAsOwnerOf(folder: string): void {
  const owner = lstatSync(folder, { throwIfNoEntry: false });
  if (!owner || process.geteuid?.() !== 0) return;
  process.setegid?.(owner.gid);
  process.seteuid?.(owner.uid);
}

const isNamedButNew = (stateDir: string, flags: StateFlags): boolean =>
  (flags.stateDir ?? flags.export) !== undefined && !existsSync(stateDir);

export async function add(name: string, flags: StateFlags & { readOnly?: boolean }): Promise<void> {
  const stateDir = findStateDir(flags);
  const isNew = isNamedButNew(stateDir, flags);
  const keyring = new Keyring(stateDir);
  actAsOwnerOf(existsSync(keyring.folder) ? keyring.folder : stateDir);
  process.stdout.write(keyFileText(keyring.add(name, flags.readOnly === true)));
  if (isNew) warn(`${stateDir} is new: nothing has been served from there, so check --state-dir or --export`);
  const output = fstatSync(process.stdout.fd);
  if (output.isFile() && output.mode & 0o044)
    warn('others can read the file that this key went to: run "chmod 600" on it');
}

export async function list(flags: StateFlags): Promise<void> {
  const stateDir = findStateDir(flags);
  if (isNamedButNew(stateDir, flags)) warn(`${stateDir} does not exist: check --state-dir or --export`);
  const keys = new Keyring(stateDir).all();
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

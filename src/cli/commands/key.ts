/** jcfs key add, list and revoke */
import { existsSync, fstatSync, lstatSync } from 'node:fs';
import { callController } from '../../admin/call-controller.js';
import { findStateDir, type StateSelector } from '../../admin/find-state-dir.js';
import { keyFileText, Keyring } from '../../serve/keys.js';
import { say, warn } from '../output.js';

/** Switches root to the folder's owner: a controller that runs as that user could not read a key owned by root. */
function actAsOwnerOf(folder: string): void {
  const owner = lstatSync(folder, { throwIfNoEntry: false });
  if (!owner || process.geteuid?.() !== 0) return;
  process.setegid?.(owner.gid);
  process.seteuid?.(owner.uid);
}

const isNamedButNew = (stateDir: string, flags: StateSelector): boolean =>
  (flags.stateDir ?? flags.export) !== undefined && !existsSync(stateDir);

export async function add(name: string, flags: StateSelector & { readOnly?: boolean }): Promise<void> {
  const stateDir = findStateDir(flags, warn);
  const isNew = isNamedButNew(stateDir, flags);
  const keyring = new Keyring(stateDir);
  actAsOwnerOf(existsSync(keyring.folder) ? keyring.folder : stateDir);
  process.stdout.write(keyFileText(keyring.add(name, flags.readOnly === true)));
  if (isNew) warn(`${stateDir} is new: nothing has been served from there, so check --state-dir or --export`);
  const output = fstatSync(process.stdout.fd);
  if (output.isFile() && output.mode & 0o044)
    warn('others can read the file that this key went to: run "chmod 600" on it');
}

export async function list(flags: StateSelector): Promise<void> {
  const stateDir = findStateDir(flags, warn);
  if (isNamedButNew(stateDir, flags)) warn(`${stateDir} does not exist: check --state-dir or --export`);
  const keys = new Keyring(stateDir).all();
  const lines = keys.map(
    ({ name, readOnly, created }) => `${name}  ${readOnly ? 'read-only' : 'read-write'}  made ${created.slice(0, 10)}`,
  );
  say(lines.join('\n') || 'there are no keys');
}

export async function revoke(name: string, flags: StateSelector): Promise<void> {
  const stateDir = findStateDir(flags, warn);
  new Keyring(stateDir).revoke(name);
  await callController(stateDir, 'keysChanged', null);
}

/** jcfs key add, list, renew and revoke */
import { existsSync, fstatSync, lstatSync } from 'node:fs';
import { join } from 'node:path';
import { callController } from '../../admin/call-controller.js';
import { findStateDir, type StateSelector } from '../../admin/find-state-dir.js';
import { FsError, ignoreDefinitive, messageOf } from '../../base/errors.js';
import { showText } from '../../base/text.js';
import { hasExpired, keyFileText, Keyring, showExpiry, type StoredKey } from '../../serve/keys.js';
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

const expiryOf = (expires = Infinity): number | undefined => (expires === Infinity ? undefined : expires);

/** The folder may be made later, so this only warns. It needs `--export` or a running controller to find the export. */
async function checkFolderExists(folder: string, stateDir: string, flags: StateSelector): Promise<void> {
  const exported = (await callController(stateDir, 'status', null))?.export ?? flags.export;
  if (exported === undefined || exported.includes('://')) return;
  const names = folder.split('/');
  // A symlink on the way counts as missing, since the controller follows none.
  const isThere = names.every((_, index) =>
    lstatSync(join(exported, ...names.slice(0, index + 1)), { throwIfNoEntry: false })?.isDirectory(),
  );
  if (!isThere) warn(`${showText(exported)} has no folder ${showText(folder)}: the key reaches nothing until it has`);
}

export async function add(
  name: string,
  flags: StateSelector & { readOnly?: boolean; folder?: string; expires?: number },
): Promise<void> {
  const stateDir = findStateDir(flags, warn);
  const isNew = isNamedButNew(stateDir, flags);
  if (isNew && flags.stateDir !== undefined)
    throw new FsError(
      'ENOENT',
      `there is no state folder ${stateDir}: check --state-dir, or make the folder if nothing has been served yet`,
    );
  const keyring = new Keyring(stateDir);
  actAsOwnerOf(existsSync(keyring.folder) ? keyring.folder : stateDir);
  const key = keyring.add(name, flags.readOnly === true, { folder: flags.folder, expiresMs: expiryOf(flags.expires) });
  process.stdout.write(keyFileText(key));
  if (isNew) warn(`${stateDir} is new: nothing has been served from there, so check --export`);
  const output = fstatSync(process.stdout.fd);
  if (output.isFile() && output.mode & 0o044)
    warn('others can read the file that this key went to: run "chmod 600" on it');
  // A member of a group shares the key at once. It would also do so within seconds, or at its next start.
  await callController(stateDir, 'keysChanged', null).catch((error: unknown) => warn(messageOf(error)));
  // The key has been made, so a folder that this user may not look at is no reason to fail.
  if (key.folder !== undefined) await checkFolderExists(key.folder, stateDir, flags).catch(ignoreDefinitive);
}

function describe(key: StoredKey): string {
  const { name, readOnly, created, folder, expiresMs } = key;
  const parts = [name, readOnly ? 'read-only' : 'read-write', `made ${created.slice(0, 10)}`];
  if (expiresMs !== undefined) parts.push(`${hasExpired(key) ? 'expired' : 'expires'} ${showExpiry(expiresMs)}`);
  if (folder !== undefined) parts.push(`only ${showText(folder)}`);
  return parts.join('  ');
}

export async function list(flags: StateSelector): Promise<void> {
  const stateDir = findStateDir(flags, warn);
  if (isNamedButNew(stateDir, flags)) warn(`${stateDir} does not exist: check --state-dir or --export`);
  say(new Keyring(stateDir).all().map(describe).join('\n') || 'there are no keys');
}

export async function renew(name: string, flags: StateSelector & { expires: number }): Promise<void> {
  const stateDir = findStateDir(flags, warn);
  const keyring = new Keyring(stateDir);
  actAsOwnerOf(keyring.folder);
  keyring.renew(name, expiryOf(flags.expires));
  await callController(stateDir, 'keysChanged', null);
}

export async function revoke(name: string, flags: StateSelector): Promise<void> {
  const stateDir = findStateDir(flags, warn);
  new Keyring(stateDir).revoke(name);
  await callController(stateDir, 'keysChanged', null);
}

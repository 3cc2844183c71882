import { existsSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { writeAtomically } from '../host/atomic-write.js';
import { unclaimedStateDir } from '../host/default-folders.js';
import { keyFileText, Keyring } from './keys.js';

/** Gives a new export a key, so that TLS works at once. Returns the value of `Server.firstKeyFile`. */
export function provideFirstKey(keyring: Keyring, stateDir: string, isDefaultState: boolean): string | undefined {
  const unclaimed = new Keyring(unclaimedStateDir());
  if (isDefaultState && !existsSync(keyring.folder) && unclaimed.ids().length > 0)
    renameSync(unclaimed.folder, keyring.folder);
  const path = join(stateDir, 'first.key');
  // A keyring that exists and is empty was emptied by the administrator, and gets no new key.
  if (!existsSync(keyring.folder))
    writeAtomically(path, keyFileText(keyring.add('first', false)), { mode: 0o600, fsync: true });
  return existsSync(path) && keyring.all().some(({ name }) => name === 'first') ? path : undefined;
}

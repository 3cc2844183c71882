/** jcfs ssh-server: the hidden command that a mount over ssh runs on the server. */
import { join } from 'node:path';
import { native } from '../../base/native.js';
import { serveSshClient } from '../../serve/ssh-controller.js';
import { spawnDaemon } from '../daemon.js';

/** Long enough for a laptop's short sleep, since the next start must scan all that its caches hold. */
const IDLE_TIME = '1h';

/** `check` only loads the native code, to try a controller that has just been uploaded. */
export async function run({ check }: { check?: boolean }): Promise<void> {
  if (check) {
    native();
    return void (await import('../../base/sqlite/open.js')).openSqlite(':memory:').close();
  }
  return serveSshClient((folder, stateDir) =>
    spawnDaemon(
      ['serve', '--no-listen', '--log-file', join(stateDir, 'jcfs.log'), '--exit-when-idle', IDLE_TIME, '--', folder],
      join(stateDir, 'last-start.txt'),
    ),
  );
}

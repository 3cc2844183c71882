/** jcfs ssh-server: the hidden command that a mount over ssh runs on the server. */
import { join } from 'node:path';
import { serveSshClient } from '../../serve/ssh-controller.js';
import { spawnDaemon } from '../daemon.js';

/** Long enough for a laptop's short sleep, since the next start must scan all that its caches hold. */
const IDLE_TIME = '1h';

export function run(): Promise<void> {
  return serveSshClient((folder, stateDir) =>
    spawnDaemon(
      ['serve', '--no-listen', '--log-file', join(stateDir, 'jcfs.log'), '--exit-when-idle', IDLE_TIME, '--', folder],
      join(stateDir, 'last-start.txt'),
    ),
  );
}

/** jcfs ssh-server: the hidden command that a mount over ssh runs on the server. */
import { join } from 'node:path';
import { serveSshClient } from '../../serve/ssh-controller.js';
import { spawnDaemon } from '../daemon.js';

export function run(): Promise<void> {
  return serveSshClient((folder, stateDir) =>
    spawnDaemon(
      ['serve', '--no-listen', '--log-file', join(stateDir, 'jcfs.log'), '--', folder],
      join(stateDir, 'last-start.txt'),
    ),
  );
}

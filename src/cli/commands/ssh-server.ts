/** The far end of a mount over ssh: joins its standard input and output to the lasting controller of a folder. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, openSync, readFileSync, readSync, statSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { sleep, systemClock } from '../../base/clock.js';
import { FsError } from '../../base/errors.js';
import { STATE_FILE } from '../../controller/state/schema.js';
import { SSH_READY } from '../../styx/ssh.js';
import { canonical, defaultStateDir, MAIN_SCRIPT } from '../../host/paths.js';
import { openSockets } from '../../admin/find-state-dir.js';

const START_LIMIT_MS = 20_000;
const MAX_REQUEST_BYTES = 32_768;

/** Byte by byte, since 9P follows at once. */
function readRequest(): { folder: string } {
  const line = Buffer.alloc(MAX_REQUEST_BYTES);
  let length = 0;
  while (length < line.length && readSync(0, line, length, 1, null) === 1 && line[length] !== 0x0a) length++;
  const { folder } = JSON.parse(line.toString('utf8', 0, length)) as { folder?: unknown };
  if (typeof folder !== 'string') throw new FsError('EINVAL', 'this command is run by "jcfs mount", through ssh');
  return { folder };
}

function tryToJoin(path: string): Promise<Socket | undefined> {
  const socket = connect(path);
  return once(socket, 'connect').then(
    () => socket,
    () => undefined,
  );
}

/** If two start at once, one finds the state locked and ends, and both join the other. */
async function startAndJoin(folder: string, stateDir: string, path: string): Promise<Socket> {
  const errorFile = join(stateDir, 'last-start.txt');
  const args = [MAIN_SCRIPT, 'serve', '--no-listen', '--log-file', join(stateDir, 'jcfs.log'), '--', folder];
  const child = spawn(process.execPath, args, {
    cwd: '/',
    detached: true,
    stdio: ['ignore', 'ignore', openSync(errorFile, 'w', 0o600)],
  });
  child.unref();
  for (const deadlineMs = Date.now() + START_LIMIT_MS; Date.now() < deadlineMs; await sleep(systemClock, 20)) {
    const socket = await tryToJoin(path);
    if (socket) return socket;
    const said = child.exitCode === null ? '' : readFileSync(errorFile, 'utf8').trim();
    if (said !== '' && !said.includes('another controller')) throw new FsError('EIO', said.replace(/^jcfs: /, ''));
  }
  throw new FsError('EIO', `the controller of ${folder} does not start: see ${stateDir}`);
}

export async function run(): Promise<void> {
  const folder = canonical(resolve(homedir(), readRequest().folder));
  const stateDir = defaultStateDir(folder);
  // For a folder that has been served before, the controller tells the mount that it is missing.
  if (!existsSync(join(stateDir, STATE_FILE)) && !statSync(folder, { throwIfNoEntry: false })?.isDirectory())
    throw new FsError('ENOENT', `there is no folder ${folder}`);
  mkdirSync(stateDir, { recursive: true, mode: 0o700 });
  const { styx } = openSockets(stateDir);
  const socket = (await tryToJoin(styx)) ?? (await startAndJoin(folder, stateDir, styx));
  process.stdout.write(SSH_READY);
  process.stdin.pipe(socket).pipe(process.stdout);
  // However it ends, the mount connects again. A message here would pass for a refusal.
  await new Promise((done) => socket.on('error', done).on('close', done));
}

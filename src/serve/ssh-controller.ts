/**
 * The server's side of a mount over ssh. Every ssh connection to a folder shares one controller, which the first
 * connection starts, and which leaves once it has been idle. Its state keeps the caches' journals.
 */
import { once } from 'node:events';
import { existsSync, mkdirSync, readSync, statSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { sleep, systemClock } from '../base/clock.js';
import { FsError, hasCode } from '../base/errors.js';
import { STATE_FILE } from '../controller/state/schema.js';
import { defaultStateDir } from '../host/default-folders.js';
import { canonical } from '../host/paths.js';
import { SSH_READY } from '../styx/ssh.js';
import { openSockets } from './state-sockets.js';

const START_LIMIT_MS = 20_000;
const BUSY_PAUSE_MS = 500;
const MAX_REQUEST_BYTES = 32_768;

/** Starts a controller in another process. The result tells, whenever it is called, whether that process has failed. */
export type SpawnController = (folder: string, stateDir: string) => () => FsError | undefined;

/** Reads the client's line of JSON from standard input, a byte at a time since 9P follows it at once. */
function readRequest(): { folder: string } {
  const line = Buffer.alloc(MAX_REQUEST_BYTES);
  let length = 0;
  while (length < line.length && readSync(0, line, length, 1, null) === 1 && line[length] !== 0x0a) length++;
  const { folder } = JSON.parse(line.toString('utf8', 0, length)) as { folder?: unknown };
  if (typeof folder !== 'string') throw new FsError('EINVAL', 'this command is run by "jcfs mount", through ssh');
  return { folder };
}

function tryToConnect(path: string): Promise<Socket | undefined> {
  const socket = connect(path);
  return once(socket, 'connect').then(
    () => socket,
    () => undefined,
  );
}

async function spawnAndConnect(
  folder: string,
  stateDir: string,
  socketPath: string,
  spawn: SpawnController,
): Promise<Socket> {
  let failureOfStart = spawn(folder, stateDir);
  for (const deadlineMs = Date.now() + START_LIMIT_MS; Date.now() < deadlineMs; await sleep(systemClock, 20)) {
    const socket = await tryToConnect(socketPath);
    if (socket) return socket;
    const failure = failureOfStart();
    // EBUSY means that another controller has the state. That one is about to listen, or else is leaving.
    if (failure && !hasCode(failure, 'EBUSY')) throw failure;
    if (!failure) continue;
    await sleep(systemClock, BUSY_PAUSE_MS);
    const other = await tryToConnect(socketPath);
    if (other) return other;
    failureOfStart = spawn(folder, stateDir);
  }
  throw new FsError('EIO', `the controller of ${folder} does not start: see ${stateDir}`);
}

/** Joins standard input and output to the controller of the folder that the client asks for, until either ends. */
export async function serveSshClient(spawn: SpawnController): Promise<void> {
  const folder = canonical(resolve(homedir(), readRequest().folder));
  const stateDir = defaultStateDir(folder);
  // If the folder has been served before, its controller tells the mount that it is missing.
  if (!existsSync(join(stateDir, STATE_FILE)) && !statSync(folder, { throwIfNoEntry: false })?.isDirectory())
    throw new FsError('ENOENT', `there is no folder ${folder}`);
  mkdirSync(stateDir, { recursive: true, mode: 0o700 });
  const { styx } = openSockets(stateDir);
  const socket = (await tryToConnect(styx)) ?? (await spawnAndConnect(folder, stateDir, styx, spawn));
  process.stdout.write(SSH_READY);
  process.stdin.pipe(socket).pipe(process.stdout);
  // An error is not reported: the mount would take the message for a refusal, when it should just connect again.
  await new Promise((done) => socket.on('error', done).on('close', done));
}

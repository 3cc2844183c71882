import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const MAIN = `${ROOT}dist/cli/main.js`;
export const PATH = `${ROOT}test/support/bin:${process.env.PATH}:/usr/sbin:/sbin`;

/** Ends a hang, and measures nothing: the longest script takes half a minute alone, and far longer on a busy machine. */
const HANG_MS = 300_000;

/** Spawns without tap's loader, which slows the start of Node and changes how it handles signals. */
function spawnClean(program, args, env, options) {
  const clean = { PATH, HOME: process.env.HOME, LC_ALL: 'C', ...env };
  return spawn('/usr/bin/env', ['-u', 'NODE_OPTIONS', program, ...args], { env: clean, ...options });
}

/** Resolves to the status and the output, even on failure. At the time limit, kills the process group and rejects. */
export async function run(program, args, { env, timeoutMs = HANG_MS, input, ...options } = {}) {
  const child = spawnClean(program, args, env, { detached: true, ...options });
  const output = { stdout: '', stderr: '' };
  for (const name of Object.keys(output)) child[name].on('data', (chunk) => (output[name] += chunk));
  child.stdin.on('error', () => {}).end(input);
  let timer;
  const late = new Promise((_, reject) => {
    timer = setTimeout(() => {
      reject(new Error(`timed out: ${program} ${args.join(' ')}\n${output.stdout}${output.stderr}`));
      process.kill(-child.pid, 'SIGKILL');
    }, timeoutMs);
  });
  const [status] = await Promise.race([once(child, 'close'), late]).finally(() => clearTimeout(timer));
  return { status, ...output };
}

/** Resolves to the output without its last newline, and rejects on failure. */
export async function succeed(program, args, options) {
  const { status, stdout, stderr } = await run(program, args, options);
  if (status !== 0) throw new Error(`exit ${status}: ${program} ${args.join(' ')}\n${stdout}${stderr}`);
  return stdout.replace(/\n$/, '');
}

/** Starts a server, and resolves once its output matches the pattern. */
export async function startUntil(program, args, pattern, { env, ...options } = {}) {
  const child = spawnClean(program, args, env, { stdio: ['ignore', 'pipe', 'pipe'], ...options });
  const server = { child, output: '', exited: once(child, 'close') };
  server.stop = async (signal = 'SIGTERM') => {
    child.kill(signal);
    return (await server.exited)[0];
  };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (server.output += chunk));
  await eventually(() => pattern.test(server.output) || child.exitCode !== null);
  server.match = pattern.exec(server.output);
  if (!server.match) throw new Error(`${program} did not start: ${server.output}`);
  return server;
}

/**
 * Polls until the check returns a truthy value. The limit is there to end a hang, not to measure. A long wait polls less often,
 * since many checks start a process, and would take the processor from what they wait for.
 */
export async function eventually(check, limitMs = HANG_MS / 2) {
  const start = Date.now();
  for (; Date.now() < start + limitMs; await sleep(Math.min(10 + (Date.now() - start) / 20, 150))) {
    const result = await check();
    if (result) return result;
  }
  throw new Error(`never came true: ${check}`);
}

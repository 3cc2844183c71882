import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { FsError, hasCode } from './errors.js';

/** fstab and systemd may give a process no PATH. */
export const SYSTEM_PATH = [process.env['PATH'], '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin']
  .filter(Boolean)
  .join(':');

/** Runs one of the system's programs, and makes an error of what it says if it fails. */
export async function runProgram(
  program: string,
  args: string[],
  extra: { fd?: number; env?: object } = {},
): Promise<void> {
  const env = { PATH: SYSTEM_PATH, LC_ALL: 'C', ...extra.env };
  const child = spawn(program, args, { env, stdio: ['ignore', 'ignore', 'pipe', extra.fd ?? 'ignore'] });
  let said = '';
  child.stderr?.on('data', (chunk: Buffer) => (said += chunk.toString()));
  const [status] = (await once(child, 'close').catch((error: unknown) => {
    const remedy = program === 'fusermount3' ? ': install the package fuse3' : '';
    throw hasCode(error, 'ENOENT') ? new FsError('ENOENT', `${program} is missing${remedy}`) : error;
  })) as [number | null];
  if (status !== 0)
    throw new FsError(
      /busy/.test(said) ? 'EBUSY' : 'EIO',
      said.trim().replace(/\s*\n\s*/g, '; ') || `${program} failed`,
    );
}

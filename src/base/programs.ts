import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { type ErrorCode, FsError, hasCode } from './errors.js';

/** PATH with the system's folders added, since a process started from fstab or by systemd may have no PATH. */
export const SYSTEM_PATH = [process.env['PATH'], '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin']
  .filter(Boolean)
  .join(':');

export interface ProgramOptions {
  /** A descriptor that the program inherits as number 3. */
  fd?: number;
  env?: object;
  /** Chooses the error code of a failed run, which is otherwise EIO. */
  errorCodeOf?: (stderr: string) => ErrorCode;
}

/** Runs a system program in the C locale. If the program fails, its standard error becomes the error's message. */
export async function runProgram(program: string, args: string[], options: ProgramOptions = {}): Promise<void> {
  const env = { PATH: SYSTEM_PATH, LC_ALL: 'C', ...options.env };
  const child = spawn(program, args, { env, stdio: ['ignore', 'ignore', 'pipe', options.fd ?? 'ignore'] });
  let stderr = '';
  child.stderr?.on('data', (chunk: Buffer) => (stderr += chunk.toString()));
  const [status] = (await once(child, 'close').catch((error: unknown) => {
    const remedy = program === 'fusermount3' ? ': install the package fuse3' : '';
    throw hasCode(error, 'ENOENT') ? new FsError('ENOENT', `${program} is missing${remedy}`) : error;
  })) as [number | null];
  if (status !== 0)
    throw new FsError(
      options.errorCodeOf?.(stderr) ?? 'EIO',
      stderr.trim().replace(/\s*\n\s*/g, '; ') || `${program} failed`,
    );
}

/** The user's command of --on-conflict. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import type { Socket } from 'node:net';
import { join, resolve } from 'node:path';
import { split } from 'shlex';
import { FsError, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { nameFromText, nameToBytes, showName } from '../base/names.js';
import { SYSTEM_PATH } from '../base/programs.js';
import type { OpenConflict } from '../vfs/cache/open-conflict.js';

const MAX_LOGGED_CHARACTERS = 1000;
/** How long the command's standard error is still read after it has ended, since a child of it may keep that open. */
const LAST_OUTPUT_MS = 100;

/**
 * Node blocks until a child has been executed, which would deadlock if the program or a folder of PATH were in the mount.
 * So the child is nice(1), which changes nothing and then executes the program. env(1) would take A=B for a variable.
 */
const launcher = (): string => ['/usr/bin/nice', '/bin/nice'].find((path) => existsSync(path)) ?? 'nice';

export class ConflictCommand {
  readonly #words: string[];

  /** Throws if the text is no command. */
  constructor(text: string) {
    let words: string[];
    try {
      words = split(text);
    } catch (error) {
      throw new FsError('EINVAL', `--on-conflict cannot be split into words: ${messageOf(error)}`);
    }
    const [program, ...args] = words;
    if (!program || words.some((word) => word.includes('\0')))
      throw new FsError('EINVAL', '--on-conflict needs a program, and then any arguments');
    // The mount's process leaves the working folder.
    this.#words = [program.includes('/') ? resolve(program) : program, ...args];
  }

  /** Resolves when the command has ended. A failure is only logged. */
  async run(mountpoint: string, { number, kind, path }: OpenConflict, log: Log): Promise<void> {
    // Node cannot pass an argument that is not UTF-8. "jcfs conflicts" understands the escaped form.
    const text = nameToBytes(path).toString();
    const fullPath = join(mountpoint, nameFromText(text) === path ? text : showName(path));
    const variables = { JCFS_MOUNTPOINT: mountpoint, JCFS_CONFLICT: String(number), JCFS_CONFLICT_KIND: kind };
    const env = { ...process.env, PATH: SYSTEM_PATH, ...variables };
    let stderr = '';
    let failure: string | undefined;
    try {
      const args = ['-n', '0', '--', ...this.#words, fullPath];
      const child = spawn(launcher(), args, { cwd: '/', env, stdio: ['ignore', 'ignore', 'pipe'] });
      child.stderr.on('data', (chunk: Buffer) => (stderr = (stderr + chunk.toString()).slice(-MAX_LOGGED_CHARACTERS)));
      // A command that is still running must not keep the process alive after an unmount.
      child.unref();
      (child.stderr as Socket).unref();
      const [status, signal] = (await once(child, 'exit')) as [number | null, string | null];
      if (status === 0) return;
      failure = `it ended with ${signal ?? `status ${status}`}`;
      if (!child.stderr.closed)
        await once(child.stderr, 'close', { signal: AbortSignal.timeout(LAST_OUTPUT_MS) }).catch(() => undefined);
    } catch (error) {
      failure = messageOf(error);
    }
    log.warn({ path: showName(path), reason: failure, stderr: stderr.trim() }, 'the command of --on-conflict failed');
  }
}

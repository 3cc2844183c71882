import { type ChildProcess, fork } from 'node:child_process';
import { constants } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { type Name, nameFromText } from '../../base/names.js';
import type { OpenReply, OpenRequest } from './opener.js';

const O_ASYNC = 0o20000;
/** No program has a reason to read with these. The first two also keep the open away from FIFOs and symlinks. */
const FLAGS = constants.O_NONBLOCK | constants.O_NOFOLLOW | constants.O_DSYNC | O_ASYNC;

/** Whether an open is the dropper's own. */
export const isDropperOpen = (flags: number): boolean =>
  (flags & (FLAGS | constants.O_WRONLY | constants.O_RDWR)) === FLAGS;

/**
 * Makes the kernel drop a file's pages. The library cannot send invalidations, but every open drops them. Another
 * process opens the file, since a process that waits for its own mount cannot be killed. It starts when first needed.
 */
export class PageDropper {
  readonly #mountpoint: Name;
  readonly #waiting = new Map<number, (wasDropped: boolean) => void>();
  #opener: ChildProcess | undefined;
  #lastId = 0;

  constructor(mountpoint: string) {
    this.#mountpoint = nameFromText(mountpoint);
  }

  /** Resolves to whether every page that was cached at the time of the call is gone. */
  drop(path: Name): Promise<boolean> {
    const id = ++this.#lastId;
    return new Promise((resolve) => {
      this.#waiting.set(id, resolve);
      (this.#opener ??= this.#start()).send([id, this.#mountpoint + path] satisfies OpenRequest, (error) => {
        if (error) this.#finish([id, false]);
      });
    });
  }

  close(): void {
    this.#opener?.kill();
  }

  #start(): ChildProcess {
    const script = fileURLToPath(new URL('opener.js', import.meta.url));
    const opener = fork(script, [String(FLAGS)], {
      cwd: '/',
      execArgv: [],
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    });
    const end = (): void => {
      if (this.#opener !== opener) return;
      this.#opener = undefined;
      for (const id of this.#waiting.keys()) this.#finish([id, false]);
    };
    return opener
      .on('message', (reply) => this.#finish(reply as OpenReply))
      .on('error', end)
      .on('exit', end);
  }

  #finish([id, wasOpened]: OpenReply): void {
    this.#waiting.get(id)?.(wasOpened);
    this.#waiting.delete(id);
  }
}

import { close, closeSync } from 'node:fs';
import { Signal } from '../base/waiting.js';

/** Beyond this many, the caller closes the file itself, so that descriptors cannot pile up. */
const MAX_CLOSING = 256;

/** Closes files that have no name left. That frees their blocks, which can take long, so other threads do it. */
export class RemovedFiles {
  readonly #closed = new Signal();
  #closing = 0;
  #mayUseThreads = false;

  allowThreads(): void {
    this.#mayUseThreads = true;
  }

  close(fd: number): void {
    if (!this.#mayUseThreads || this.#closing >= MAX_CLOSING) return closeSync(fd);
    this.#closing++;
    // The descriptor is an O_PATH one, so no error can tell of lost data.
    close(fd, () => --this.#closing === 0 && this.#closed.notify());
  }

  /** Undefined if no file is being closed. */
  untilFreed(): Promise<unknown> | undefined {
    return this.#closing > 0 ? this.#closed.next() : undefined;
  }
}

import type { Access, OpenFile, ServedNode } from './service.js';

/** The access of Linux's writeback fids. Files that are open with any other are never closed behind a client's back. */
export const READ_AND_WRITE: Access = { read: true, write: true, truncate: false, append: false };

/** The file of an open fid that was parked. It is opened again when it is first needed. */
export class ReopenedFile implements OpenFile {
  readonly #node: ServedNode;
  #file: OpenFile | undefined;
  #opening: Promise<OpenFile> | undefined;

  constructor(node: ServedNode) {
    this.#node = node;
  }

  /** After a failure, the next call tries again. */
  open(): Promise<OpenFile> {
    return (this.#opening ??= this.#node.open(READ_AND_WRITE, true).then(
      (file) => (this.#file = file),
      (error: unknown) => {
        this.#opening = undefined;
        throw error;
      },
    ));
  }

  canReopen(): boolean {
    return this.#opening === undefined || this.#file?.canReopen?.() === true;
  }

  async read(offset: number, count: number, signal: AbortSignal): Promise<Buffer | Buffer[]> {
    return (await (await this.open()).read?.(offset, count, signal)) ?? [];
  }

  async write(offset: number, data: Buffer): Promise<number> {
    return (await (await this.open()).write?.(offset, data)) ?? 0;
  }

  async close(): Promise<void> {
    // Whoever needed the file has been given the error of a failed open.
    await (await this.#opening?.catch(() => undefined))?.close?.();
  }
}

import { checked, native } from '../../base/native.js';

export interface Blob {
  id: number;
  data: Buffer;
}

/** In the order of the enum in native-deps/blobs.c. */
const KINDS = ['read', 'write', 'writeAndCommit'] as const;
export type JobKind = (typeof KINDS)[number];

/** The addon's view of a bulk file: its SQLite connection, and a descriptor of the file. */
export interface LentConnection {
  pointer: Buffer;
  fd: number;
}

/**
 * Reads or writes rows of the bulk file in one of the addon's threads. SQLite has no locks between threads here, so nothing
 * may use the connection, or let one of its statements be collected, from `start` until `finish`.
 */
export class BlobJob {
  readonly #job: Buffer;
  /** The addon has only the addresses of their bytes. */
  readonly #blobs: readonly Blob[];

  /** For a read, each blob's data is the buffer to read into. */
  constructor({ pointer, fd }: LentConnection, kind: JobKind, blobs: readonly Blob[]) {
    const addon = native();
    this.#blobs = blobs;
    this.#job = Buffer.alloc(addon.blobJobBytes(blobs.length));
    checked(addon.beginBlobJob(this.#job, pointer, KINDS.indexOf(kind), fd));
    for (const { id, data } of blobs) checked(addon.addBlob(this.#job, id, data));
  }

  /** Resolves once `finish` has nothing to wait for. */
  start(): Promise<unknown> {
    return native().pool.runBlobJob(this.#job);
  }

  /** Blocks until the job has run. Returns the blobs that it has read or written, or undefined if SQLite failed. */
  finish(): Blob[] | undefined {
    const addon = native();
    if (addon.runBlobJob(this.#job) !== 0) return undefined;
    return this.#blobs
      .map(({ id, data }, index) => ({ id, data: data.subarray(0, addon.blobLength(this.#job, index)) }))
      .filter(({ data }) => data.length > 0);
  }
}

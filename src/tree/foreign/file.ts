import type { AttributeChanges } from '../../base/attributes.js';
import { alignedPieces } from '../../base/bytes.js';
import { FsError } from '../../base/errors.js';
import type { TreeFile } from '../tree.js';
import type { Connection } from './connection.js';
import type { DialectCalls, ForeignStat, Opened } from './dialect.js';

/** An open file on a foreign server. It is one fid, so it is unusable once its connection has ended. */
export class ForeignFile implements TreeFile {
  readonly ioLimit: number;
  /** Present if a group's leader has opened the file: the id by which the next one knows it too. */
  readonly idInGroup: bigint | undefined;

  readonly #connection: Connection;
  readonly #calls: DialectCalls;
  readonly #fid: number;
  /** Counts owners and requests in flight. The fid is clunked at zero, since it must have no request in flight. */
  #references = 1;
  #changeListener: () => void = () => undefined;

  constructor(connection: Connection, calls: DialectCalls, fid: number, { iounit, qid }: Opened) {
    this.idInGroup = connection.isLeader ? qid.path : undefined;
    this.#connection = connection;
    this.#calls = calls;
    this.#fid = fid;
    this.ioLimit = Math.min(iounit || Infinity, connection.client.ioLimit);
  }

  get isConnected(): boolean {
    return this.#connection.client.isOpen;
  }

  /** Sets the listener that runs after each write or change of attributes through this file, even a failed one. */
  onChange(listener: () => void): void {
    this.#changeListener = listener;
  }

  /** Sends one Tread, which may block and may return fewer bytes than were asked for. */
  async readOnce(offset: number, length: number, signal?: AbortSignal): Promise<Buffer> {
    const count = Math.min(length, this.ioLimit);
    const { data } = await this.#holdingFid(() =>
      this.#connection.request('read', { fid: this.#fid, offset: BigInt(offset), count }, signal),
    );
    if (data.length > count) throw this.#connection.protocolError('more bytes than were asked for');
    return data;
  }

  /** Sends one Twrite. Resolves to the number of bytes that the server accepted. */
  async writeOnce(offset: number, bytes: Buffer, signal?: AbortSignal): Promise<number> {
    const data = bytes.subarray(0, this.ioLimit);
    const { count } = await this.#holdingFid(() =>
      this.#connection.request('write', { fid: this.#fid, offset: BigInt(offset), data }, signal),
    ).finally(this.#changeListener);
    if (count > data.length) throw this.#connection.protocolError('more bytes written than were sent');
    return count;
  }

  async read(offset: number, length: number): Promise<Buffer> {
    const pieces = [...alignedPieces({ start: 0, end: length }, this.ioLimit)];
    const readWhole = async (start: number, end: number): Promise<Buffer> => {
      const data = await this.readOnce(offset + start, end - start);
      return data.length === 0 || start + data.length === end
        ? data
        : Buffer.concat([data, await readWhole(start + data.length, end)]);
    };
    const parts = await Promise.all(pieces.map(({ start, end }) => readWhole(start, end)));
    const short = pieces.findIndex(({ start, end }, index) => parts[index]?.length !== end - start);
    return Buffer.concat(short < 0 ? parts : parts.slice(0, short + 1));
  }

  /** Writes one piece at a time, in order, so that a failure leaves a prefix and never a hole. */
  async write(offset: number, data: Buffer): Promise<void> {
    for (let done = 0; done < data.length;) {
      const count = await this.writeOnce(offset + done, data.subarray(done));
      if (count === 0) throw new FsError('EIO', 'the server takes no more bytes');
      done += count;
    }
  }

  /** Whether the fid stays with its file through renames and removals, as a controller's does. */
  get followsFile(): boolean {
    return this.#connection.isPipelining;
  }

  /** For a request on this file that has just been sent. Also resolves to the stat after it, if that costs no round trip. */
  withStat<T>(request: Promise<T>): Promise<[T, ForeignStat | undefined]> {
    return this.#connection.withExtra(request, () => this.stat());
  }

  stat(): Promise<ForeignStat> {
    return this.#holdingFid(() => this.#calls.stat(this.#fid));
  }

  truncate(size: number): Promise<void> {
    return this.change({ size });
  }

  change(changes: AttributeChanges): Promise<void> {
    return this.#holdingFid(() => this.#calls.change(this.#fid, changes)).finally(this.#changeListener);
  }

  sync(): Promise<void> {
    return this.#holdingFid(() => this.#calls.sync(this.#fid));
  }

  /** Adds an owner, who must also call `close`. */
  share(): this {
    this.#references++;
    return this;
  }

  close(): void {
    if (--this.#references === 0) this.#connection.client.release(this.#fid);
  }

  /** Once the fid has been clunked, its number may stand for another file. */
  #holdingFid<T>(request: () => Promise<T>): Promise<T> {
    if (this.#references <= 0) return Promise.reject(new FsError('EBADF', 'the file has been closed'));
    this.#references++;
    return request().finally(() => this.close());
  }
}

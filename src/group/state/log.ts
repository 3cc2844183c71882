/**
 * A member's copy of the latest entries, in files that are named after their first index. A frame is its length and the
 * CRC-32 of its body, in four bytes each, and then the body.
 */
import {
  closeSync,
  fstatSync,
  ftruncateSync,
  mkdirSync,
  openSync,
  readdirSync,
  readSync,
  rmSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { MiB, Writer } from '../../base/bytes.js';
import { FsError } from '../../base/errors.js';
import { decode } from '../../base/layout.js';
import { disk } from '../../base/sqlite/files.js';
import { type Frame, FRAME_KINDS, frameLayout, type FrameOf } from './entries.js';

export const MAX_FRAME_BYTES = 64 * MiB;
const HEADER_BYTES = 8;
/** A member that has been away for more than the kept segments catches up by content. */
export const SEGMENT = { bytes: 16 * MiB, entries: 16_384, kept: 8 };

interface Segment {
  first: number;
  path: string;
  fd: number;
  /** For each whole entry: its term, and where in the file it ends. */
  terms: number[];
  ends: number[];
  /** Includes the frames of an entry that has not ended. */
  bytes: number;
  isSynced: boolean;
}

/** How far a reader of the log's bytes has come: `skip` bytes into the entry `index`. */
export interface Cursor {
  index: number;
  skip: number;
}

function readAt({ fd }: Segment, offset: number, length: number): Buffer {
  const data = Buffer.allocUnsafe(length);
  return data.subarray(0, readSync(fd, data, 0, length, offset));
}

const isSound = (frame: Buffer): boolean =>
  frame.length > HEADER_BYTES &&
  frame.readUInt32LE(0) === frame.length &&
  frame.readUInt32LE(4) === crc32(frame.subarray(HEADER_BYTES));

const kindOf = (frame: Buffer): Frame['kind'] | undefined => FRAME_KINDS[frame[HEADER_BYTES] as number];
const bodyOf = (frame: Buffer): Frame => decode(frameLayout, frame.subarray(HEADER_BYTES));
const lastOf = ({ first, ends }: Segment): number => first + ends.length - 1;
const startOf = ({ first, ends }: Segment, index: number): number => ends[index - first - 1] ?? 0;

export class EntryLog {
  readonly #folder: string;
  readonly #segments: Segment[] = [];
  #hasNewFiles = true;

  /** Keeps the entries up to the first that is torn. An empty log goes on after `index`. */
  constructor(folder: string, index: number) {
    this.#folder = folder;
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    const firsts = readdirSync(folder).flatMap((name) => (/^\d+$/.test(name) ? Number(name) : []));
    for (const first of firsts.sort((one, other) => one - other)) {
      // Only what follows a gap can be in use: the files before it have been let go, or the member has taken a snapshot.
      if (this.#segments.length > 0 && first !== this.head + 1 && first <= index + 1) this.#removeFrom(0);
      if (this.#segments.length > 0 && first !== this.head + 1) rmSync(join(folder, String(first)));
      else this.#load(this.#open(first, 'r+'));
    }
    if (this.#segments.length === 0 || this.head < index || this.first > index + 1) this.reset(index);
  }

  /** The index of the oldest entry that is kept. */
  get first(): number {
    return (this.#segments[0] as Segment).first;
  }

  get head(): number {
    return lastOf(this.#last);
  }

  termAt(index: number): number | undefined {
    const segment = this.#segmentOf(index);
    return segment?.terms[index - segment.first];
  }

  append(frame: Frame): void {
    const writer = new Writer(frame.kind === 'bytes' ? frame.data.length + 64 : undefined).zeros(HEADER_BYTES);
    frameLayout.write(writer, frame);
    const bytes = writer.finish();
    bytes.writeUInt32LE(bytes.length, 0);
    bytes.writeUInt32LE(crc32(bytes.subarray(HEADER_BYTES)), 4);
    this.#write(bytes);
  }

  /** Appends a frame as another member's `read` has given it. */
  appendEncoded(frame: Buffer): void {
    if (!isSound(frame)) throw new FsError('EIO', "the leader's log is damaged");
    this.#write(frame);
  }

  /** Returns the next bytes of whole entries, and moves the cursor. */
  read(cursor: Cursor, maxBytes: number): Buffer {
    const segment = this.#segmentOf(cursor.index);
    if (!segment) throw new FsError('ESTALE', 'the log no longer has that entry');
    const start = startOf(segment, cursor.index) + cursor.skip;
    const end = Math.min(start + maxBytes, segment.ends.at(-1) as number);
    while ((segment.ends[cursor.index - segment.first] ?? Infinity) <= end) cursor.index++;
    cursor.skip = end - startOf(segment, cursor.index);
    return readAt(segment, start, end - start);
  }

  *framesOf<Kind extends Frame['kind']>(index: number, kinds: readonly Kind[]): Generator<FrameOf<Kind>> {
    const segment = this.#segmentOf(index);
    if (!segment) throw new FsError('EIO', `the log in ${this.#folder} lacks entry ${index}`);
    for (let at = startOf(segment, index); at < (segment.ends[index - segment.first] as number);) {
      const head = readAt(segment, at, HEADER_BYTES + 1);
      const length = head.readUInt32LE(0);
      if (kinds.includes(kindOf(head) as Kind)) {
        const frame = readAt(segment, at, length);
        if (!isSound(frame)) throw new FsError('EIO', `${segment.path} is damaged`);
        yield bodyOf(frame) as FrameOf<Kind>;
      }
      at += length;
    }
  }

  /** Takes back everything after the entry, and so also an entry that has not ended. */
  truncate(index: number): void {
    if (index < this.first - 1) return this.reset(index);
    this.#removeFrom(this.#segments.findLastIndex(({ first }) => first <= index + 1) + 1);
    const segment = this.#last;
    const hadMore = lastOf(segment) > index;
    segment.terms.length = segment.ends.length = Math.min(segment.ends.length, index + 1 - segment.first);
    ftruncateSync(segment.fd, (segment.bytes = segment.ends.at(-1) ?? 0));
    // A power cut must not join the old entries to the new ones.
    if (hadMore) disk.syncNow(segment.path);
  }

  /** Empties the log. The next entry follows `index`. */
  reset(index: number): void {
    this.#removeFrom(0);
    this.#open(index + 1, 'w+');
  }

  /** Removes old files, but none with an entry after `index`. */
  trim(index: number, isShortOfRoom: boolean): void {
    while (this.canTrim(index, isShortOfRoom)) this.#remove(this.#segments.shift() as Segment);
  }

  canTrim(index: number, isShortOfRoom: boolean): boolean {
    return this.#segments.length > (isShortOfRoom ? 1 : SEGMENT.kept) && lastOf(this.#segments[0] as Segment) <= index;
  }

  bytesAfter(index: number): number {
    const rest = (segment: Segment): number => (segment.ends.at(-1) ?? 0) - startOf(segment, index + 1);
    return this.#segments.reduce((sum, segment) => sum + (lastOf(segment) > index ? rest(segment) : 0), 0);
  }

  /** Resolves to the index up to which the log is on disk. */
  async sync(): Promise<number> {
    const { head } = this;
    const unsynced = this.#segments.filter(({ isSynced }) => !isSynced);
    for (const segment of unsynced) segment.isSynced = true;
    if (this.#hasNewFiles) disk.syncFolder(this.#folder);
    this.#hasNewFiles = false;
    await Promise.all(unsynced.map(({ path }) => disk.sync(path)));
    return head;
  }

  close(): void {
    for (const segment of this.#segments) {
      if (segment.fd >= 0) closeSync(segment.fd);
      segment.fd = -1;
    }
  }

  get #last(): Segment {
    return this.#segments.at(-1) as Segment;
  }

  #segmentOf(index: number): Segment | undefined {
    return this.#segments.find((segment) => segment.first <= index && index <= lastOf(segment));
  }

  #open(first: number, flags: string): Segment {
    const path = join(this.#folder, String(first));
    this.#segments.push({
      first,
      path,
      fd: openSync(path, flags, 0o600),
      terms: [],
      ends: [],
      bytes: 0,
      isSynced: false,
    });
    this.#hasNewFiles = true;
    return this.#last;
  }

  #load(segment: Segment): void {
    for (const { size } = fstatSync(segment.fd); segment.bytes + HEADER_BYTES < size;) {
      const length = readAt(segment, segment.bytes, 4).readUInt32LE(0);
      const frame = readAt(segment, segment.bytes, Math.min(length, MAX_FRAME_BYTES));
      if (!isSound(frame) || !this.#note(segment, frame)) break;
    }
    this.truncate(this.head);
  }

  #write(frame: Buffer): void {
    const last = this.#last;
    const isFull = last.bytes >= SEGMENT.bytes || last.ends.length >= SEGMENT.entries;
    const segment = isFull && last.bytes === last.ends.at(-1) ? this.#open(this.head + 1, 'w+') : last;
    segment.isSynced = false;
    for (let done = 0; done < frame.length;)
      done += writeSync(segment.fd, frame, done, frame.length - done, segment.bytes + done);
    if (!this.#note(segment, frame)) throw new FsError('EPROTO', 'an entry of the log is out of turn');
  }

  /** Returns false for the end of an entry that is not the next. */
  #note(segment: Segment, frame: Buffer): boolean {
    segment.bytes += frame.length;
    if (kindOf(frame) !== 'end') return true;
    const { term, index } = bodyOf(frame) as FrameOf<'end'>;
    if (index !== lastOf(segment) + 1) return false;
    segment.terms.push(term);
    segment.ends.push(segment.bytes);
    return true;
  }

  #removeFrom(count: number): void {
    const removed = this.#segments.splice(count).reverse();
    for (const segment of removed) this.#remove(segment);
    if (removed.length > 0) disk.syncFolder(this.#folder);
  }

  #remove({ fd, path }: Segment): void {
    closeSync(fd);
    rmSync(path);
  }
}

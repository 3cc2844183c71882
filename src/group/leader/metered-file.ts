import type { Range } from '../../base/bytes.js';
import type { TreeFile } from '../../tree/tree.js';
import { BLOCK_BYTES } from '../sparse.js';
import type { Room } from './room.js';

/** Even one byte can take a whole block. */
const roomFor = ({ start, end }: Range): number =>
  end > start ? (Math.ceil(end / BLOCK_BYTES) - Math.floor(start / BLOCK_BYTES)) * BLOCK_BYTES : 0;

const unwrap = (file: TreeFile): TreeFile => (file instanceof MeteredFile ? file.file : file);

/** An open file of the leader's folder, which takes only bytes that the whole group has room for. */
export class MeteredFile implements TreeFile {
  constructor(
    readonly file: TreeFile,
    private readonly room: Room,
  ) {}

  read(offset: number, length: number): Promise<Buffer> {
    return this.file.read(offset, length);
  }

  async write(offset: number, data: Buffer): Promise<void> {
    await this.room.admit(roomFor({ start: offset, end: offset + data.length }));
    await this.file.write(offset, data);
  }

  truncate(size: number): Promise<void> {
    return this.file.truncate(size);
  }

  async nextHole(offset: number): Promise<Range | undefined> {
    return this.file.nextHole?.(offset);
  }

  async punchHole(range: Range): Promise<boolean> {
    return (await this.file.punchHole?.(range)) ?? false;
  }

  async copyFrom(source: TreeFile, range: Range, offset: number): Promise<number> {
    await this.room.admit(range.end - range.start);
    const count = (await this.file.copyFrom?.(unwrap(source), range, offset)) ?? 0;
    this.room.release(range.end - range.start - count);
    return count;
  }

  /** Followers get the bytes, and share no blocks. */
  async cloneFrom(source: TreeFile, range: Range, offset: number): Promise<boolean> {
    await this.room.admit(range.end - range.start);
    const isCloned = (await this.file.cloneFrom?.(unwrap(source), range, offset)) ?? false;
    if (!isCloned) this.room.release(range.end - range.start);
    return isCloned;
  }

  sync(): Promise<void> {
    return this.file.sync();
  }

  close(): void {
    this.file.close();
  }
}

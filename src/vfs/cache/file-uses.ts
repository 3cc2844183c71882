/** What a cache can find out about the programs that use its files. */
import { LRUCache } from 'lru-cache';
import { KiB } from '../../base/bytes.js';

/** By inode number. A file is `running` if a process has mapped it as code. */
export type Uses = ReadonlyMap<number, 'open' | 'running'>;
/** Without `suspects`, the files that may be open, it need find only those that are running. */
export type UseFinder = (suspects?: ReadonlySet<number>) => Promise<Uses>;

/** Linkers put the build id in the first page, Go's at its very end, so two builds differ there. */
const HEADER_BYTES = 4 * KiB;
const ELF_MAGIC = 0x7f454c46;
/** The ELF types of executables and of shared objects. */
const RUNNABLE_TYPES = [2, 3];
const TYPE_END = 18;

function isProgram(start: Buffer): boolean {
  if (start.length < TYPE_END || start.readUInt32BE() !== ELF_MAGIC) return false;
  return RUNNABLE_TYPES.includes(start[5] === 2 ? start.readUInt16BE(16) : start.readUInt16LE(16));
}

export class FileUses {
  /** The first bytes of the programs and libraries that the kernel has read, and still holds. */
  readonly #headers = new LRUCache<number, Buffer>({ max: 8192 });
  readonly #overwritten = new Set<number>();
  #finder: UseFinder | undefined;

  /** Only a mount has a finder. */
  setFinder(finder: UseFinder): void {
    this.#finder = finder;
  }

  find(suspects?: ReadonlySet<number>): Promise<Uses> | undefined {
    return this.#finder?.(suspects);
  }

  /** Call it with the bytes of each read at the start of a file. Returns true if the file is a program. */
  noteStart(ino: number, data: Buffer): boolean {
    if (this.#finder && isProgram(data)) this.#headers.set(ino, Buffer.from(data.subarray(0, HEADER_BYTES)));
    else if (data.length >= TYPE_END) this.forget(ino);
    return this.#headers.has(ino);
  }

  /** Undefined unless the file may be running. */
  headerOf(ino: number): Buffer | undefined {
    return this.#headers.peek(ino);
  }

  get hasPrograms(): boolean {
    return this.#headers.size > 0;
  }

  /** The program is running, and the server has other bytes in its file. */
  noteOverwritten(ino: number): void {
    this.#overwritten.add(ino);
  }

  isOverwritten(ino: number): boolean {
    return this.#overwritten.has(ino);
  }

  forget(ino: number): void {
    this.#overwritten.delete(ino);
    this.#headers.delete(ino);
  }
}

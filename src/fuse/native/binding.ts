/** The typed face of fuse-native 2.2.6, with what it takes to get around its faults. */
import { createRequire } from 'node:module';
import { endianness } from 'node:os';
import { FsError, messageOf } from '../../base/errors.js';

export type Signal = (result: number, ...values: unknown[]) => void;

/** A method of the library that stands between its C code and a filesystem: `signal` answers the call. */
export type RawOperation = (signal: Signal, ...args: never[]) => void;

interface Library {
  _handlers: ((call: Buffer, ...args: unknown[]) => void)[];
  _fuseOptions(): string;
  mount(done: (error: Error | null) => void): void;
}

const UTIMENS = 12;
/** Where `atime` and `mtime` lie in the C struct of a call, on a 64-bit machine. */
const [ATIME_OFFSET, MTIME_OFFSET] = [104, 112];

/** The library passes the access time twice. The modification time is still in its struct, beside the other. */
function timesOf(call: Buffer, atimeLow: unknown): [atimeMs: bigint, mtimeMs: bigint] | [] {
  const isAsExpected =
    endianness() === 'LE' && process.arch.endsWith('64') && call.readUInt32LE(ATIME_OFFSET) === atimeLow;
  return isAsExpected ? [call.readBigInt64LE(ATIME_OFFSET), call.readBigInt64LE(MTIME_OFFSET)] : [];
}

/** The operations take the place of the library's own wrappers, several of which mangle their arguments. */
export async function mountLibrary(
  mountpoint: string,
  options: string[],
  operations: Record<string, RawOperation>,
): Promise<void> {
  let Fuse: new (mountpoint: string, operations: object, options: object) => Library;
  try {
    Fuse = createRequire(import.meta.url)('fuse-native') as typeof Fuse;
  } catch (cause) {
    throw new FsError(
      'ENOSYS',
      `fuse-native cannot be loaded (${messageOf(cause).split('\n')[0]}): install the package libfuse2`,
    );
  }
  const library = new Fuse(mountpoint, operations, { timeout: false });
  Object.assign(
    library,
    Object.fromEntries(Object.entries(operations).map(([name, operation]) => [`_op_${name}`, operation])),
  );
  library._fuseOptions = () => `-o${options.join(',')}`;
  const utimens = library._handlers[UTIMENS];
  library._handlers[UTIMENS] = (call, opcode, path, atimeLow) =>
    utimens?.(call, opcode, path, ...timesOf(call, atimeLow));
  await new Promise<void>((resolve, reject) => library.mount((error) => (error ? reject(error) : resolve())));
}

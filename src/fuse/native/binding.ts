/** Types for fuse-native 2.2.6, and workarounds for its bugs. */
import { createRequire } from 'node:module';
import { endianness } from 'node:os';
import { FsError, messageOf } from '../../base/errors.js';
import { checked, hasNative, native } from '../../base/native.js';

export type Respond = (result: number, ...values: unknown[]) => void;

/** A method that the library's C code calls for a FUSE operation. `respond` answers the call. */
export type RawOperation = (respond: Respond, ...args: never[]) => void;

interface Library {
  _handlers: ((call: Buffer, ...args: unknown[]) => void)[];
  _fuseOptions(): string;
  mount(done: (error: Error | null) => void): void;
}

const UTIMENS = 12;
/** Where `atime` and `mtime` lie in the C struct of a call, on a 64-bit machine. */
const [ATIME_OFFSET, MTIME_OFFSET] = [104, 112];

/**
 * Reads both times of a utimens from the call's C struct, since the library passes the access time twice and omits the
 * modification time. Returns neither if the struct does not have the expected layout.
 */
function timesOf(call: Buffer, atimeLow: unknown): [atimeMs: bigint, mtimeMs: bigint] | [] {
  const isAsExpected =
    endianness() === 'LE' && process.arch.endsWith('64') && call.readUInt32LE(ATIME_OFFSET) === atimeLow;
  return isAsExpected ? [call.readBigInt64LE(ATIME_OFFSET), call.readBigInt64LE(MTIME_OFFSET)] : [];
}

/**
 * Keeps SIGCHLD from the threads that `work` starts. libfuse cancels its threads as a mount ends, and one that is then in
 * libuv's signal handler never releases libuv's lock, so that the next signal hangs the process.
 */
async function withoutChildSignal(work: () => Promise<void>): Promise<void> {
  if (!hasNative()) return work();
  checked(native().blockChildSignal(1));
  try {
    await work();
  } finally {
    checked(native().blockChildSignal(0));
  }
}

/** Mounts with the library. `operations` replace its own wrappers, several of which mangle their arguments. */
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
  await withoutChildSignal(
    () => new Promise<void>((resolve, reject) => library.mount((error) => (error ? reject(error) : resolve()))),
  );
}

import { FsError } from '../../base/errors.js';

/** Undefined if the bytes are damaged or malformed. Any other error is a bug, and is thrown. */
export function unlessInvalid<T>(decode: () => T): T | undefined {
  try {
    return decode();
  } catch (error) {
    if (error instanceof FsError) return undefined;
    throw error;
  }
}

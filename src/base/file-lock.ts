import type { Range } from './bytes.js';

/** An fcntl lock or a flock. An `end` of `Number.MAX_SAFE_INTEGER` means no end. A flock covers the whole file. */
export interface FileLock extends Range {
  type: 'read' | 'write' | 'unlock';
  isFlock: boolean;
}

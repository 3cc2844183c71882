/** The messages of the watch file. A request is written, and the next read on that fid waits for the changes. */
import {
  blob,
  fileName,
  flag,
  type Layout,
  list,
  oneOf,
  optional,
  struct,
  text,
  u32,
  u53,
  type ValueOf,
} from '../base/layout.js';
import { type Name, nameFromBytes, nameToBytes } from '../base/names.js';

const positionLayout = struct({ journal: text, offset: u53 });
export type Position = ValueOf<typeof positionLayout>;

/**
 * Asks for the changes below the folder `id` since a position. `only` narrows the watch to one name in the folder and
 * everything below that name. Without a position, the reply has no changes and gives the current position.
 */
export const watchRequestLayout = struct({ id: u53, position: optional(positionLayout), only: optional(fileName) });
export type WatchRequest = ValueOf<typeof watchRequestLayout>;

const pathLayout: Layout<Name> = {
  read: (r) => nameFromBytes(blob.read(r)),
  write: (w, path) => blob.write(w, nameToBytes(path)),
};

const changeLayout = struct({
  /** `added` is for a name that has come to lead to an object, whether by creation, link or rename. */
  kind: oneOf(['added', 'changed', 'removed']),
  path: pathLayout,
  isFolder: flag,
  /** A watch that resumes from this offset misses none of the changes after this one. */
  offset: u53,
});
export type Change = ValueOf<typeof changeLayout>;

/** `isLost` means that the journal cannot supply the changes since the requested position. */
export const changesLayout = struct({ position: positionLayout, isLost: flag, changes: list(u32, changeLayout) });
export type Changes = ValueOf<typeof changesLayout>;

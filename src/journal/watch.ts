/** What crosses the watch file: a request is written, and the next read on that fid waits for the answer. */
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

/** `only` narrows it to one name in the folder, and all below that. With no position, the answer is the present one. */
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
  /** To resume from here is to miss nothing that follows. */
  offset: u53,
});
export type Change = ValueOf<typeof changeLayout>;

/** `isLost` means that the changes since the position can no longer be told. */
export const changesLayout = struct({ position: positionLayout, isLost: flag, changes: list(u32, changeLayout) });
export type Changes = ValueOf<typeof changesLayout>;

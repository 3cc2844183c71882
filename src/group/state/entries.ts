/**
 * The entries of a group's log. An entry takes a member's state and folder from one moment between the leader's jobs to a
 * later one. It is a run of frames, of which the last is `end`.
 */
import { blob, fileName, flag, list, struct, text, u16, u32, u53, union, type ValueOf } from '../../base/layout.js';
import { sqlValueLayout } from '../../base/sqlite/redo-log.js';

const ids = list(u32, u53);

/** A kind is encoded as its position in the list, and frames are stored. */
export const frameLayout = union({
  end: { term: u53, index: u53 },
  /** The statements that the leader has run on its state. `sql` is an index into `texts`. */
  statements: { texts: list(u16, text), runs: list(u32, struct({ sql: u16, values: list(u16, sqlValueLayout) })) },
  /** What the statements do to the catalog. */
  changes: {
    /** Each entry with the object that it leads to afterwards, or 0. */
    entries: list(u32, struct({ folder: u53, name: fileName, id: u53 })),
    /** The objects that are new or changed. */
    changed: ids,
    created: ids,
    removed: ids,
    /** The files whose new bytes are left out, for followers to fetch. */
    owed: ids,
    rekeyed: list(u32, struct({ from: text, to: text })),
    hasKeys: flag,
  },
  size: { id: u53, size: u53 },
  bytes: { id: u53, offset: u53, data: blob },
  zeros: { id: u53, start: u53, end: u53 },
});

export type Frame = ValueOf<typeof frameLayout>;
export type FrameOf<Kind extends Frame['kind']> = Extract<Frame, { kind: Kind }>;
export type Content = FrameOf<'size' | 'bytes' | 'zeros'>;

export const FRAME_KINDS: readonly Frame['kind'][] = ['end', 'statements', 'changes', 'size', 'bytes', 'zeros'];
export const CONTENT_KINDS = ['size', 'bytes', 'zeros'] as const;

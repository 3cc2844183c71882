/**
 * The messages by which a file that is open in a mount outlives its last name on the server. They need the `retention`
 * capability. The journal reports such a file as gone all the same, so retention has no bearing on conflicts.
 */
import { list, struct, u16, u32, u53, type ValueOf } from '../base/layout.js';

/** The controller retains no more files for one cache. */
export const MAX_RETAINED_FILES = 512;

/** What a cache writes to its `retain` file. */
export const retainLayout = struct({ ids: list(u16, u53), released: list(u16, u53) });
export type RetainRequest = ValueOf<typeof retainLayout>;

/** What a cache writes to its `removed` file. The next read gets the bytes, or ESTALE unless they are of that version. */
export const removedReadLayout = struct({ id: u53, dataVersion: u53, offset: u53, length: u32 });
export type RemovedRead = ValueOf<typeof removedReadLayout>;

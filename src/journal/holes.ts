import { list, struct, u16, u53, type ValueOf } from '../base/layout.js';

/** The `data` of the answer to a `holes` query: the holes from the query's offset up to `end`, in order. */
export const holeMapLayout = struct({ holes: list(u16, struct({ start: u53, end: u53 })), end: u53 });
export type HoleMap = ValueOf<typeof holeMapLayout>;

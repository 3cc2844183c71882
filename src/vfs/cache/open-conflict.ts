import type { Name } from '../../base/names.js';
import type { ConflictKind } from '../../store/conflicts.js';

/** An unresolved conflict, as it is shown to the user. */
export interface OpenConflict {
  number: number;
  kind: ConflictKind;
  /** From the root of the export. */
  path: Name;
  /** Where our version is, if it has a name of its own. */
  copyPath: Name | undefined;
  detail: string;
  timeMs: number;
  isNew: boolean;
}

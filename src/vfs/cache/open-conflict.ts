import type { Name } from '../../base/names.js';
import type { ConflictKind } from '../../store/conflicts.js';

/** An unresolved conflict, as it is shown to the user. */
export interface OpenConflict {
  number: number;
  kind: ConflictKind;
  /** Relative to the root of the export. */
  path: Name;
  /** The path of the conflict copy that holds the local version, if there is such a copy. */
  copyPath: Name | undefined;
  detail: string;
  timeMs: number;
  /** No sync has reported this conflict yet. */
  isNew: boolean;
}

import type { Name } from '../../base/names.js';
import type { ConflictKind, VersionFacts } from '../../store/conflicts.js';

export interface TheirVersion extends VersionFacts {
  /** Who made it: a program on the server, or the mount with the cache UUID `cache`. Absent if that is not known. */
  by?: 'program' | 'mount';
  cache?: string;
  /** The name that the mount gives for its machine. */
  host?: string;
}

/** An unresolved conflict, as it is shown to the user. A mount of an earlier jcfs gives none of the optional fields. */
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
  /** The local version has stand-ins for bytes that were never cached. */
  partial?: boolean;
  mine?: VersionFacts;
  theirs?: TheirVersion;
  /** If only a rename is in conflict: the path that the object had before. */
  cameFrom?: Name;
  /** For a set of files: all of them. A member has no copy if the local version of the set lacks that file. */
  members?: { path: Name; copyPath: Name | undefined }[];
  /** Both versions are whole files, and their base is kept. */
  mergeable?: boolean;
}

/** The caches of a mount as commands see them, and the translation of each one's paths and numbers into the mount's. */
import { FsError, toFsError } from '../../base/errors.js';
import { joinPath, type Name, splitPath } from '../../base/names.js';
import type { BaseVfs } from '../../vfs/cache/base-vfs.js';
import type { OpenConflict } from '../../vfs/cache/open-conflict.js';
import type { CacheFolder } from '../cache-folder.js';

/** The conflicts and discarded versions of slot N are numbered from N times this. */
const NUMBERS_PER_SLOT = 1_000_000_000;

export interface Part {
  /** 0 for the export that was mounted. */
  readonly slot: number;
  /** Undefined in slot 0. */
  readonly group: string | undefined;
  /** Where the group is attached, or last was. */
  readonly path: Name;
  readonly isDetached: boolean;
  readonly folder: CacheFolder;
  /** Undefined while the cache cannot be opened. */
  readonly cache: BaseVfs | undefined;
  /** Why there is no cache. */
  readonly failure?: unknown;
}

export type OpenPart = Part & { readonly cache: BaseVfs };

export const isOpen = (part: Part): part is OpenPart => part.cache !== undefined;

/** The error, with the name of the group if that is an attached one. */
export function inGroup({ group }: Part, error: unknown): unknown {
  if (group === undefined) return error;
  const { code, message } = toFsError(error);
  return new FsError(code, `group ${group}: ${message}`, { cause: error });
}

export const isAtOrBelow = (path: Name, top: Name): boolean => top === '' || `${path}/`.startsWith(`${top}/`);

export const outerPath = (part: Pick<Part, 'path'>, path: Name): Name =>
  joinPath([...splitPath(part.path), ...splitPath(path)]);

export const innerPath = (part: Pick<Part, 'path'>, path: Name): Name =>
  joinPath(splitPath(path).slice(splitPath(part.path).length));

export const outerNumber = ({ slot }: Part, number: number): number => slot * NUMBERS_PER_SLOT + number;
export const innerNumber = (number: number): number => number % NUMBERS_PER_SLOT;
export const slotOfNumber = (number: number): number => Math.floor(number / NUMBERS_PER_SLOT);

/** The attached part whose path is the longest prefix of `path`. */
export function ownerOf<P extends Pick<Part, 'path' | 'isDetached'>>(parts: readonly P[], path: Name): P {
  return parts
    .filter((part) => !part.isDetached && isAtOrBelow(path, part.path))
    .reduce((one, other) => (other.path.length > one.path.length ? other : one));
}

/** The attached parts that are strictly below `path`. */
export const attachedBelow = <P extends Pick<Part, 'path' | 'isDetached'>>(parts: readonly P[], path: Name): P[] =>
  parts.filter((part) => !part.isDetached && part.path !== path && isAtOrBelow(part.path, path));

export function outerConflict(part: Part, conflict: OpenConflict): OpenConflict {
  const outer = (path: Name | undefined): Name | undefined => (path === undefined ? path : outerPath(part, path));
  return {
    ...conflict,
    number: outerNumber(part, conflict.number),
    path: outerPath(part, conflict.path),
    copyPath: outer(conflict.copyPath),
    cameFrom: outer(conflict.cameFrom),
    members: conflict.members?.map(({ path, copyPath }) => ({
      path: outerPath(part, path),
      copyPath: outer(copyPath),
    })),
  };
}

/**
 * Makes a folder that ignores case show each object under its listed name only. Otherwise `readme` and `README` would
 * pass for two hard links, and removing either would remove both.
 */
import { closeSync, readdirSync } from 'node:fs';
import { LRUCache } from 'lru-cache';
import { hasCode } from '../base/errors.js';
import { type Name, nameFromText, nameToBytes } from '../base/names.js';
import { native } from '../base/native.js';
import { pathOfDescriptor } from './local-stat.js';

const textOf = (name: Name): string => nameToBytes(name).toString();

export const differOnlyInCase = (one: Name, other: Name): boolean =>
  textOf(one).normalize().toLowerCase() === textOf(other).normalize().toLowerCase();

function inOtherCase(name: Name): Name {
  const text = textOf(name);
  return nameFromText(text === text.toLowerCase() ? text.toUpperCase() : text.toLowerCase());
}

/** By backing id: whether a folder ignores case. ext4 and others decide that for each folder. */
export type CaseVerdicts = LRUCache<string, boolean>;

export const newCaseVerdicts = (): CaseVerdicts => new LRUCache({ max: 4096 });

/** The names of one open folder. It keeps their list for as long as it lives, which should be one job. */
export class ExactNames {
  readonly #fd: number;
  readonly #backingId: string;
  readonly #verdicts: CaseVerdicts;
  #listed: Set<string> | undefined;

  constructor(fd: number, backingId: string, verdicts: CaseVerdicts) {
    this.#fd = fd;
    this.#backingId = backingId;
    this.#verdicts = verdicts;
  }

  /** For a name that leads to an object: whether the folder spells it that way. */
  isExact(name: Name): boolean {
    const ignoresCase = this.#verdicts.get(this.#backingId) ?? this.#probe(name);
    return !ignoresCase || this.#listed?.has(name) === true || this.#list()?.has(name) !== false;
  }

  /** Call it after a name has been removed or renamed. */
  forget(): void {
    this.#listed = undefined;
  }

  /** Undefined if the name has no other case, or the folder cannot be listed. */
  #probe(name: Name): boolean | undefined {
    const other = inOtherCase(name);
    if (other === name) return undefined;
    const fd = native().openPath(this.#fd, other);
    if (fd >= 0) closeSync(fd);
    const listed = fd < 0 ? undefined : this.#list();
    if (fd >= 0 && !listed) return undefined;
    const ignoresCase = listed !== undefined && !(listed.has(name) && listed.has(other));
    // Only the ASCII letters are folded by every filesystem that ignores case.
    if (ignoresCase || /^[ -~]*$/.test(name)) this.#verdicts.set(this.#backingId, ignoresCase);
    return ignoresCase;
  }

  #list(): Set<string> | undefined {
    try {
      return (this.#listed = new Set(readdirSync(pathOfDescriptor(this.#fd), 'latin1')));
    } catch (error) {
      if (!hasCode(error, 'EACCES')) throw error;
      return undefined;
    }
  }
}

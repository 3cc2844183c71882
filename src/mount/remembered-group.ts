/** The note in a cache's folder of where the members of its group are. */
import { readFileSync, rmSync } from 'node:fs';
import { codeOf, messageOf } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { writeAtomically } from '../host/atomic-write.js';
import type { RememberedGroup } from '../remote/group/leader-finder.js';

/** A note that is missing or damaged only means that the members are learned again. */
export function readRememberedGroup(path: string): RememberedGroup | undefined {
  try {
    const { name, addresses } = (JSON.parse(readFileSync(path, 'utf8')) ?? {}) as Partial<RememberedGroup>;
    return typeof name === 'string' && Array.isArray(addresses)
      ? { name, addresses: addresses.map(String) }
      : undefined;
  } catch (error) {
    if (codeOf(error) === undefined && !(error instanceof SyntaxError)) throw error;
    return undefined;
  }
}

/** A failure is only logged, since a full disk must not keep a mount from sending its work. */
export function rememberGroup(path: string, group: RememberedGroup | undefined, log: Log): void {
  try {
    if (JSON.stringify(group) === JSON.stringify(readRememberedGroup(path))) return;
    if (group) writeAtomically(path, JSON.stringify(group), { mode: 0o600, fsync: true });
    else rmSync(path, { force: true });
  } catch (error) {
    log.warn({ reason: messageOf(error) }, 'could not note the members of the group');
  }
}

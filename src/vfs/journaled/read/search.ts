/** Has the controller find objects that it has lost track of, such as files that were moved to an untracked folder. */
import { decode } from '../../../base/layout.js';
import { foundLayout, MAX_SEARCHED_IDS } from '../../../journal/queries.js';
import type { ObjectRecord } from '../../../journal/records.js';
import type { Session } from '../../../remote/session.js';

/**
 * Resolves to the records of the objects found, by backing id. The controller examines at most `maxEntries` names for
 * every `MAX_SEARCHED_IDS` ids, so an object that is not found may still exist. It needs the `search` capability.
 */
export async function searchServer(
  session: Session,
  backingIds: string[],
  maxEntries: number,
): Promise<Map<string, ObjectRecord>> {
  const found = new Map<string, ObjectRecord>();
  const search = async (wanted: string[], entries: number): Promise<void> => {
    const { data, more } = await session.query({ kind: 'search', backingIds: wanted, maxEntries: entries }, 0);
    for (const record of decode(foundLayout, data)) if (record.state) found.set(record.state.backingId, record);
    const rest = wanted.filter((backingId) => !found.has(backingId));
    // The objects that did not fit the answer are in the controller's catalog now, so they need no second walk.
    if (more && rest.length < wanted.length) await search(rest, 0);
  };
  const distinct = [...new Set(backingIds)];
  for (let first = 0; first < distinct.length; first += MAX_SEARCHED_IDS)
    await search(distinct.slice(first, first + MAX_SEARCHED_IDS), Math.min(maxEntries, 2 ** 32 - 1));
  return found;
}

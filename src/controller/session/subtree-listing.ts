import { isFolder } from '../../base/attributes.js';
import { KiB } from '../../base/bytes.js';
import { ignoreDefinitive } from '../../base/errors.js';
import { encode } from '../../base/layout.js';
import { NO_NAME } from '../../base/names.js';
import { MAX_PAYLOAD_BYTES } from '../../journal/control-tree.js';
import { type Answer, listingsLayout, MAX_NAMES_BELOW, type QueryOf } from '../../journal/queries.js';
import { boundOnBytes, boundOnEntries, idOf } from '../../journal/records.js';

/** A folder whose own size is larger holds too many names to be listed unasked. */
const SMALL_FOLDER_BYTES = 16 * KiB;

const bytesOf = ({ record }: Answer): number => boundOnBytes(record) + boundOnEntries(record);

const contentBytesOf = ({ record: { entries = [] } }: Answer): number =>
  entries.reduce((sum, { object }) => sum + (object?.content?.length ?? 0), 0);

const smallFoldersOf = ({ record: { entries = [] } }: Answer): number[] =>
  entries.flatMap(({ object }) => {
    const { mode = 0, size = 0 } = object?.state?.attributes ?? {};
    return object && isFolder(mode) && size <= SMALL_FOLDER_BYTES ? idOf(object) : [];
  });

/**
 * Answers a `subtree` query: lists the folder, and then the folders below it, breadth first. Each listing is a query of
 * its own to `list`, so other clients' jobs run between them.
 */
export async function listSubtree(
  { id, contentBytes, namesBelow }: QueryOf<'subtree'>,
  list: (query: QueryOf<'list'>) => Promise<Answer>,
): Promise<Answer> {
  const top = await list({ kind: 'list', id, after: NO_NAME, contentBytes });
  const listings: Answer[] = [];
  const folders = top.more ? [] : smallFoldersOf(top);
  let namesLeft = Math.min(namesBelow, MAX_NAMES_BELOW);
  let contentLeft = contentBytes - contentBytesOf(top);
  let room = MAX_PAYLOAD_BYTES - bytesOf(top);
  for (const folder of folders) {
    // A listing that lacked its files' bytes would cost a query for each file, so it is left for a query of its own.
    if (namesLeft <= 0 || contentLeft < contentBytes / 2) break;
    const query = { id: folder, after: NO_NAME, contentBytes: Math.min(contentLeft, Math.max(0, room >> 1)) };
    // A folder that cannot be listed is left out. The error shows when a program lists it.
    const listing = await list({ kind: 'list', ...query }).catch(ignoreDefinitive);
    namesLeft -= 1 + (listing?.record.entries?.length ?? 0);
    if (!listing || listing.record.gone) continue;
    if (listing.more || bytesOf(listing) > room) break;
    room -= bytesOf(listing);
    contentLeft -= contentBytesOf(listing);
    listings.push(listing);
    folders.push(...smallFoldersOf(listing));
  }
  // The cache holds the whole answer back until it has the outcomes of all operations that any part reflects.
  return { ...top, applied: (listings.at(-1) ?? top).applied, data: encode(listingsLayout, listings) };
}

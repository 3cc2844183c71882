/** Serves reads of a folder. Each reply holds whole entries, from a listing that was taken when reading began. */
import { direntType } from '../../base/attributes.js';
import { FsError } from '../../base/errors.js';
import { encode } from '../../base/layout.js';
import type { Name } from '../../base/names.js';
import { toStat } from '../classic-stat.js';
import { ACL_LISTING_OFFSET, type Dialect, STAT_LISTING_OFFSET } from '../constants.js';
import { direntLayout, statEntryLayout, statLayout } from '../messages.js';
import type { Fid, Listing } from './fid.js';
import { getattrReply } from './getattr-reply.js';
import type { Description } from './service.js';

const listingOf = (entries: Description[]): Listing => ({ entries, nextIndex: 0, nextOffset: 0, lastCount: 0 });

function pack(
  entries: Description[],
  first: number,
  count: number,
  encodeEntry: (entry: Description, index: number) => Buffer,
  mayBeEmpty = false,
): Buffer[] {
  const packed: Buffer[] = [];
  let room = count;
  for (let index = first; index < entries.length; index++) {
    const bytes = encodeEntry(entries[index] as Description, index);
    room -= bytes.length;
    // The client would take an empty reply for the end of the folder.
    if (room < 0 && packed.length === 0 && !mayBeEmpty)
      throw new FsError('EINVAL', 'the count is too small for one entry');
    if (room < 0) break;
    packed.push(bytes);
  }
  return packed;
}

/** 9P allows no seek in a folder but to its start. Linux does seek, for seekdir(3), to the offset of a record. */
function seek(listing: Listing, offset: number, encodeRecord: (entry: Description) => Buffer): void {
  let [index, start] = [0, 0];
  for (; start < offset && index < listing.entries.length; index++)
    start += encodeRecord(listing.entries[index] as Description).length;
  if (start !== offset) throw new FsError('ESPIPE', 'no entry of the folder starts at that offset');
  Object.assign(listing, { nextIndex: index, nextOffset: offset, lastCount: 0 });
}

export async function readStatRecords(fid: Fid, dialect: Dialect, offset: number, count: number): Promise<Buffer> {
  if (offset === 0 || !fid.listing) fid.listing = listingOf(await fid.node.list());
  const { listing } = fid;
  const layout = statLayout(dialect);
  const encodeRecord = (entry: Description): Buffer => encode(layout, toStat(entry, dialect));
  if (listing.nextOffset !== offset) seek(listing, offset, encodeRecord);
  // Linux reads on to fill the rest of its buffer. It stops at an empty reply, and comes back with a whole buffer.
  const isFilling = count < listing.lastCount;
  const records = pack(listing.entries, listing.nextIndex, count, encodeRecord, isFilling);
  listing.lastCount = count;
  const data = Buffer.concat(records);
  listing.nextIndex += records.length;
  listing.nextOffset += data.length;
  return data;
}

export async function readDirents(fid: Fid, offset: number, count: number): Promise<Buffer> {
  if (offset === 0 || !fid.listing) {
    const self = { ...(await fid.node.describe()), name: '.' as Name };
    const parent = { ...self, qid: (await fid.node.parent()).qid, name: '..' as Name };
    fid.listing = listingOf([self, parent, ...(await fid.node.list())]);
  }
  const encodeDirent = ({ qid, name, attributes }: Description, index: number): Buffer =>
    encode(direntLayout, { qid, name, offset: BigInt(index + 1), type: direntType(attributes.mode) });
  return Buffer.concat(pack(fid.listing.entries, offset, count, encodeDirent));
}

export async function readStatEntries(fid: Fid, offset: number, count: number): Promise<Buffer> {
  const withAcls = offset >= ACL_LISTING_OFFSET;
  const first = offset - (withAcls ? ACL_LISTING_OFFSET : STAT_LISTING_OFFSET);
  if (first === 0 || !fid.listing) fid.listing = listingOf(await fid.node.list());
  const { entries } = fid.listing;
  const encodeEntry = (entry: Description, index: number): Buffer =>
    encode(statEntryLayout, {
      name: entry.name,
      stat: getattrReply(entry, withAcls),
      isLast: Number(index === entries.length - 1),
    });
  return Buffer.concat(pack(entries, first, count, encodeEntry));
}

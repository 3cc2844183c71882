/** Serves reads of a folder. Each reply holds whole entries, from a listing that was taken when reading began. */
import { direntType } from '../../base/attributes.js';
import { FsError } from '../../base/errors.js';
import { encode } from '../../base/layout.js';
import type { Name } from '../../base/names.js';
import { toStat } from '../classic-stat.js';
import type { Dialect } from '../constants.js';
import { direntLayout, statEntryLayout, statLayout } from '../messages.js';
import type { Fid } from './fids.js';
import { getattrReply } from './getattr-reply.js';
import type { Description } from './service.js';

function pack(
  entries: Description[],
  first: number,
  count: number,
  encodeEntry: (entry: Description, index: number) => Buffer,
): Buffer[] {
  const packed: Buffer[] = [];
  let room = count;
  for (let index = first; index < entries.length; index++) {
    const bytes = encodeEntry(entries[index] as Description, index);
    room -= bytes.length;
    // The client would take an empty reply for the end of the folder.
    if (room < 0 && packed.length === 0) throw new FsError('EINVAL', 'the count is too small for one entry');
    if (room < 0) break;
    packed.push(bytes);
  }
  return packed;
}

export async function readStatRecords(fid: Fid, dialect: Dialect, offset: number, count: number): Promise<Buffer> {
  if (offset === 0) fid.listing = { entries: await fid.node.list(), nextIndex: 0, nextOffset: 0 };
  const { listing } = fid;
  if (listing?.nextOffset !== offset) throw new FsError('ESPIPE', 'a folder is read from its start, in order');
  const layout = statLayout(dialect);
  const records = pack(listing.entries, listing.nextIndex, count, (entry) => encode(layout, toStat(entry, dialect)));
  const data = Buffer.concat(records);
  listing.nextIndex += records.length;
  listing.nextOffset += data.length;
  return data;
}

export async function readDirents(fid: Fid, offset: number, count: number): Promise<Buffer> {
  if (offset === 0 || !fid.listing) {
    const self = { ...(await fid.node.describe()), name: '.' as Name };
    const parent = { ...self, qid: (await fid.node.parent()).qid, name: '..' as Name };
    fid.listing = { entries: [self, parent, ...(await fid.node.list())], nextIndex: 0, nextOffset: 0 };
  }
  const encodeDirent = ({ qid, name, attributes }: Description, index: number): Buffer =>
    encode(direntLayout, { qid, name, offset: BigInt(index + 1), type: direntType(attributes.mode) });
  return Buffer.concat(pack(fid.listing.entries, offset, count, encodeDirent));
}

export async function readStatEntries(fid: Fid, first: number, count: number): Promise<Buffer> {
  if (first === 0 || !fid.listing) fid.listing = { entries: await fid.node.list(), nextIndex: 0, nextOffset: 0 };
  const { entries } = fid.listing;
  const encodeEntry = (entry: Description, index: number): Buffer =>
    encode(statEntryLayout, {
      name: entry.name,
      stat: getattrReply(entry),
      isLast: Number(index === entries.length - 1),
    });
  return Buffer.concat(pack(entries, first, count, encodeEntry));
}

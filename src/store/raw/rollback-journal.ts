/** Reads a rollback journal without SQLite, as sqlite.org/fileformat2.html describes it. */
const MAGIC = Buffer.from('d9d505f920a163d7', 'hex');
const HEADER_BYTES = 28;

/** What the pages of an interrupted transaction held before it. `pageCount` is 0 if there is no such transaction. */
export function parseRollbackJournal(
  bytes: Buffer,
  pageBytes: number,
): { pages: Map<number, Buffer>; pageCount: number } {
  const pages = new Map<number, Buffer>();
  const hasHeader = (at: number): boolean =>
    at + HEADER_BYTES <= bytes.length && MAGIC.equals(bytes.subarray(at, at + 8));
  if (!hasHeader(0)) return { pages, pageCount: 0 };
  const [pageCount, sectorBytes] = [bytes.readUInt32BE(16), Math.max(bytes.readUInt32BE(20), 32)];
  for (let at = 0; hasHeader(at); at = Math.ceil(at / sectorBytes) * sectorBytes) {
    const [count, nonce] = [bytes.readUInt32BE(at + 8), bytes.readUInt32BE(at + 12)];
    at += sectorBytes;
    for (let index = 0; index < count; index++, at += pageBytes + 8) {
      if (at + pageBytes + 8 > bytes.length) return { pages, pageCount };
      const page = bytes.subarray(at + 4, at + 4 + pageBytes);
      let checksum = nonce;
      for (let offset = pageBytes - 200; offset > 0; offset -= 200) checksum += page[offset] as number;
      if (checksum >>> 0 !== bytes.readUInt32BE(at + 4 + pageBytes)) return { pages, pageCount };
      if (!pages.has(bytes.readUInt32BE(at))) pages.set(bytes.readUInt32BE(at), page);
    }
  }
  return { pages, pageCount };
}

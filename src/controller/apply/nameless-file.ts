import { constants, openSync, statfsSync } from 'node:fs';
import { LocalFile } from '../../tree/local-file.js';

const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;
/** The export may be on the same disk, and needs room for the same bytes. */
const FREE_BYTES_PER_BYTE = 4;

/** A scratch file on the folder's disk, of which a crash leaves nothing behind. */
export const openNameless = (folder: string): LocalFile =>
  new LocalFile(openSync(folder, O_TMPFILE | constants.O_RDWR, 0o600));

/** Whether the folder's disk can spare that many bytes for a scratch file. */
export function canSpare(folder: string, bytes: number): boolean {
  const { bavail, bsize } = statfsSync(folder);
  return bavail * bsize >= FREE_BYTES_PER_BYTE * bytes;
}

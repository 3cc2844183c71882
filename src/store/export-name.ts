/**
 * The name by which a cache that follows no journal knows its export. It is stored as `export` in the header's
 * identity, where a cache that follows a journal has the export's bare UUID. Its two forms are part of the format:
 *
 *   9p:UUID               the server is a controller, and this is its export's UUID
 *   9p:ANAME#BACKING_ID   any other server: the attach name, and the backing id of the root
 */
import type { Identity } from '../journal/identity.js';

const PREFIX = '9p:';
const SEPARATOR = '#';

export function journallessExportName(controller: Identity | undefined, aname: string, rootBackingId: string): string {
  return `${PREFIX}${controller?.export ?? `${aname}${SEPARATOR}${rootBackingId}`}`;
}

export const isJournallessExportName = (name: string): boolean => name.startsWith(PREFIX);

/** Whether a journalless name has the first form. Nothing else that is stored says so, and a UUID has no "#". */
export const isNamedByController = (name: string): boolean => !name.includes(SEPARATOR);

/** The names in the control tree, which a controller serves beside the export. docs/protocol.md describes each file. */
import { MiB } from '../base/bytes.js';
import type { Name } from '../base/names.js';

export const PROTOCOL_VERSION = 1;

export { CONTROL_ANAME, REOPEN_FOLDER } from '../styx/constants.js';

export const IDENTITY_FILE = 'identity' as Name;
export const CLOCK_FILE = 'clock' as Name;
export const GROUP_FILE = 'group' as Name;
export const PIECES_FILE = 'pieces' as Name;
export const OBJECTS_FOLDER = 'objects' as Name;
export const CACHES_FOLDER = 'caches' as Name;

export const JOURNAL_FILE = 'journal' as Name;
export const FETCH_FILE = 'fetch' as Name;
export const OPERATIONS_FILE = 'operations' as Name;
export const DROPPED_FILE = 'dropped' as Name;
export const LEASE_FILE = 'lease' as Name;
export const WATCH_FILE = 'watch' as Name;
export const RETAIN_FILE = 'retain' as Name;
export const REMOVED_FILE = 'removed' as Name;

/** The most file data in one answer, and the size at which a page, listing or batch is closed. */
export const MAX_PAYLOAD_BYTES = MiB;

/** An idle journal sends a heartbeat this often, so that a cache can tell an idle link from a dead one. */
export const HEARTBEAT_MS = 3000;

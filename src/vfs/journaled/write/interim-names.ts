/** The names that an object passes through on the server, and that the mount never shows. */
import type { Name } from '../../../base/names.js';
import type { Oplog } from '../../../store/oplog.js';

/** Begins the name under which a file that was made without one is filled. */
export const FILLING_PREFIX = '.jcfs-new-';

/** The time in nanoseconds sets the name apart from those of other caches. */
export const interimName = (prefix: string, { lastId }: Oplog, time: bigint): Name =>
  `${prefix}${time.toString(36)}-${lastId.toString(36)}` as Name;

import { MAX_NAME_BYTES, type Name } from '../../../base/names.js';

const MARK = /\.conflict-[\w-]+-\d{8}-\d{6}(-\d+)?/;
/** Goes before the host in the name of a copy that lacks some of its bytes. */
export const PARTIAL_MARK = 'partial-';
const MAX_EXTENSION_BYTES = 16;

export const isPartialName = (name: Name): boolean => name.includes(`.conflict-${PARTIAL_MARK}`);

/**
 * The name of a conflict copy: NAME.conflict-HOST-TIME.EXT. The time is in UTC, and from the second attempt on it is
 * followed by the attempt's number.
 */
export function conflictName(name: Name, host: string, timeMs: number, attempt: number, reservedBytes = 0): Name {
  const plain = name.replace(MARK, '');
  const dot = plain.lastIndexOf('.');
  const extension = dot > 0 && plain.length - dot <= MAX_EXTENSION_BYTES ? plain.slice(dot) : '';
  const time = new Date(timeMs).toISOString().slice(0, 19).replace(/[-:]/g, '').replace('T', '-');
  const safeHost =
    host
      .replace(/\..*/, '')
      .replace(/[^\w-]/g, '_')
      .slice(0, 32) || 'host';
  const mark = `.conflict-${safeHost}-${time}${attempt > 1 ? `-${attempt}` : ''}`;
  let stem = plain.slice(0, plain.length - extension.length);
  const room = MAX_NAME_BYTES - reservedBytes - mark.length - extension.length;
  // Cutting in the middle of a UTF-8 character would leave a name that few programs can show.
  if (stem.length > room) stem = stem.slice(0, room).replace(/[\xc0-\xff][\x80-\xbf]*$/, '');
  return `${stem}${mark}${extension}` as Name;
}

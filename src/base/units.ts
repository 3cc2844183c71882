/** Parses and formats sizes, durations and counts, as people write them. */
import ms, { type StringValue } from 'ms';
import prettyBytes from 'pretty-bytes';
import { FsError } from './errors.js';

/** Every unit is binary: 1k, 1KB and 1KiB are all 1024 bytes. The libraries for sizes read some of them as decimal. */
export function parseSize(text: string): number {
  const [, number, unit = ''] = /^(\d+(?:\.\d+)?) ?(?:([kmgtp])i?)?b?$/i.exec(text.trim()) ?? [];
  const bytes = Math.floor(Number(number) * 1024 ** (unit === '' ? 0 : 1 + 'kmgtp'.indexOf(unit.toLowerCase())));
  if (!Number.isSafeInteger(bytes)) throw new FsError('EINVAL', `"${text}" is not a size: write it like 100M or 10GiB`);
  return bytes;
}

export function parseDuration(text: string): number {
  const durationMs = text === '0' || /^\d[\d.]* ?[a-z]+$/i.test(text) ? ms(text as StringValue) : NaN;
  if (!(durationMs >= 0)) throw new FsError('EINVAL', `"${text}" is not a time: write it like 500ms, 10m or 30d`);
  return durationMs;
}

/** A duration from now, a date in UTC, or an ISO time with its zone. `never` gives Infinity. */
export function parseDeadline(text: string, nowMs: number): number {
  if (text === 'never') return Infinity;
  const [, date] = /^(\d{4}-\d\d-\d\d)(?:T\d\d:\d\d(?::\d\d)?(?:Z|[+-]\d\d:\d\d))?$/.exec(text) ?? [];
  // Date.parse takes 30 February for a day in March.
  const isDate = date !== undefined && new Date(date).toJSON()?.startsWith(date);
  const isDuration = /^\d[\d.]* ?[a-z]+$/i.test(text);
  const timeMs = new Date(isDate ? text : isDuration ? nowMs + ms(text as StringValue) : NaN).getTime();
  if (Number.isNaN(timeMs))
    throw new FsError(
      'EINVAL',
      `"${text}" is not an expiry: write it like 30d, 2030-12-31, 2030-12-31T18:00+01:00 or never`,
    );
  if (timeMs <= nowMs) throw new FsError('EINVAL', `${text} has passed: give a later time`);
  return timeMs;
}

export const showSize = (bytes: number): string => prettyBytes(bytes, { binary: true });

export const showDuration = (durationMs: number): string => ms(Math.round(durationMs));

export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

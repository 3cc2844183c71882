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

export const showSize = (bytes: number): string => prettyBytes(bytes, { binary: true });

export const showDuration = (durationMs: number): string => ms(Math.round(durationMs));

export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

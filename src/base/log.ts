/** The diagnostic log. */
import { appendFileSync, renameSync, statSync, writeSync } from 'node:fs';
import { MiB } from './bytes.js';

export const LOG_LEVELS = ['error', 'warn', 'info', 'debug'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** The part of pino's interface that the project uses. */
export type Log = Record<LogLevel, (details: object, message: string) => void>;

/** A log file is rotated at this size, since it may be in the cache folder, whose size is capped. */
const MAX_FILE_BYTES = MiB;

const ignore = (): void => undefined;

export const silentLog: Log = { error: ignore, warn: ignore, info: ignore, debug: ignore };

/** A log that adds the details to each line. */
export function logWith(log: Log, common: object): Log {
  const at =
    (level: LogLevel): Log[LogLevel] =>
    (details, message) =>
      log[level]({ ...common, ...details }, message);
  return { error: at('error'), warn: at('warn'), info: at('info'), debug: at('debug') };
}

/**
 * Appends a line, first renaming a full FILE to FILE.1. The write is synchronous, so that the last line before a crash
 * is kept. The rotation packages do not fit: rotating-file-stream writes asynchronously, and pino-roll numbers the
 * current file too, so the log would have no fixed name.
 */
function append(file: string, line: string): void {
  const stat = statSync(file, { throwIfNoEntry: false });
  if (stat?.isFile() && stat.size > MAX_FILE_BYTES) renameSync(file, `${file}.1`);
  appendFileSync(file, line, { mode: 0o600 });
}

/** Writes JSON lines to a file, or to standard error. */
export async function openLog(level: LogLevel, file?: string): Promise<Log> {
  // Loaded late, so that commands that never log start faster.
  const { pino, stdTimeFunctions } = await import('pino');
  const write = (line: string): void => {
    try {
      if (file === undefined) writeSync(2, line);
      else append(file, line);
    } catch {
      // A line that cannot be written, as on a full disk, is dropped. Logging must never end a mount.
    }
  };
  const formatters = { level: (label: string): object => ({ level: label }) };
  const log: Log = pino({ level, base: null, timestamp: stdTimeFunctions.isoTime, formatters }, { write });
  return log;
}

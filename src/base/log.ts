import { appendFileSync, renameSync, statSync, writeSync } from 'node:fs';
import { MiB } from './bytes.js';

export const LOG_LEVELS = ['error', 'warn', 'info', 'debug'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** The part of pino's interface that the project uses. */
export type Log = Record<LogLevel, (details: object, message: string) => void>;

/** A log file may be in the cache folder, which has a cap. One older file is kept. */
const MAX_FILE_BYTES = MiB;

const ignore = (): void => undefined;

export const silentLog: Log = { error: ignore, warn: ignore, info: ignore, debug: ignore };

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
      // A full disk must cost the log its lines, not the user their mount.
    }
  };
  const formatters = { level: (label: string): object => ({ level: label }) };
  const log: Log = pino({ level, base: null, timestamp: stdTimeFunctions.isoTime, formatters }, { write });
  return log;
}

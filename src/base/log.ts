export const LOG_LEVELS = ['error', 'warn', 'info', 'debug'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** The part of pino's interface that the project uses. */
export type Log = Record<LogLevel, (details: object, message: string) => void>;

const ignore = (): void => undefined;

export const silentLog: Log = { error: ignore, warn: ignore, info: ignore, debug: ignore };

/** Writes JSON lines to a file, or to standard error. */
export async function openLog(level: LogLevel, file?: string): Promise<Log> {
  // Loaded late, so that commands that never log start faster.
  const { pino, destination, stdTimeFunctions } = await import('pino');
  const output = destination({ dest: file ?? 2, sync: true, mode: 0o600, maxLength: 1 << 20 });
  // A full disk must cost the log its lines, not the user their mount.
  output.on('error', ignore);
  const formatters = { level: (label: string): object => ({ level: label }) };
  const log: Log = pino({ level, base: null, timestamp: stdTimeFunctions.isoTime, formatters }, output);
  return log;
}

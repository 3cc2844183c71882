import { type LogLevel, openLog } from '../../base/log.js';
import { untilStopSignal } from '../daemon.js';
import { say, showText } from '../output.js';
import { serve, type ServeOptions } from '../serve.js';

export interface LogFlags {
  logLevel: LogLevel;
  logFile?: string;
}

export interface ServeFlags extends Omit<ServeOptions, 'folder' | 'log'>, LogFlags {
  scanInterval?: number;
  expireAfter?: number;
  maxJournal?: number;
}

export async function run(folder: string, flags: ServeFlags): Promise<void> {
  const stopped = untilStopSignal();
  const log = await openLog(flags.logLevel, flags.logFile);
  const limits = {
    scanIntervalMs: flags.scanInterval,
    maxAbsenceMs: flags.expireAfter,
    maxJournalBytes: flags.maxJournal,
  };
  const server = await serve({ ...flags, ...limits, folder, log });
  for (const address of server.addresses) say(`serving ${showText(folder)} on ${address}`);
  await stopped;
  await server.close();
}

import { type LogLevel, openLog } from '../../base/log.js';
import { tuneMemory } from '../../host/memory.js';
import { untilStopSignal } from '../daemon.js';
import { quote, say, showText } from '../output.js';
import { serve, type ServeOptions } from '../../serve/serve.js';
import { tellSystemdReady } from '../../host/systemd.js';

export interface LogFlags {
  logLevel: LogLevel;
  logFile?: string;
}

interface ServeFlags extends Omit<ServeOptions, 'folder' | 'log' | 'listen'>, LogFlags {
  listen?: string[] | false;
  poll?: number;
  expireAfter?: number;
  maxJournal?: number;
}

export async function run(folder: string | undefined, flags: ServeFlags): Promise<void> {
  tuneMemory();
  const stopped = untilStopSignal();
  const log = await openLog(flags.logLevel, flags.logFile);
  const limits = { scanIntervalMs: flags.poll, maxAbsenceMs: flags.expireAfter, maxJournalBytes: flags.maxJournal };
  const server = await serve({ ...flags, ...limits, listen: flags.listen === false ? [] : flags.listen, folder, log });
  const lines = server.addresses.map((address) => `serving ${showText(folder ?? flags.upstream ?? '')} on ${address}`);
  const keyed = server.addresses.find((address) => address.startsWith('tls:'))?.replace(/0\.0\.0\.0|\[::\]/, 'HOST');
  if (keyed)
    lines.push(
      `mount it with: jcfs mount ${keyed} MOUNTPOINT --key-file ${showText(quote(server.firstKeyFile ?? 'KEYFILE'))}`,
    );
  if (lines.length > 0) say(lines.join('\n'));
  await tellSystemdReady();
  await stopped;
  await server.close();
}

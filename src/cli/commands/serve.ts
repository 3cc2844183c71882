/** jcfs serve */
import { quote } from 'shlex';
import { openLog } from '../../base/log.js';
import { showText } from '../../base/text.js';
import { tuneMemory } from '../../host/memory.js';
import { serve, type ServeOptions } from '../../serve/serve.js';
import type { LogFlags } from '../flags.js';
import { announceReady, untilStopSignal } from '../lifecycle.js';
import { say } from '../output.js';

interface ServeFlags extends Omit<ServeOptions, 'folder' | 'log' | 'listen'>, LogFlags {
  listen?: string[] | false;
  poll?: number;
  expireAfter?: number;
  maxJournal?: number;
  exitWhenIdle?: number;
}

export async function run(folder: string | undefined, flags: ServeFlags): Promise<void> {
  tuneMemory();
  const stopped = untilStopSignal();
  const log = await openLog(flags.logLevel, flags.logFile);
  const limits = { scanIntervalMs: flags.poll, maxAbsenceMs: flags.expireAfter, maxJournalBytes: flags.maxJournal };
  const listen = flags.listen === false ? [] : flags.listen;
  const server = await serve({
    ...flags,
    ...limits,
    exitWhenIdleMs: flags.exitWhenIdle,
    listen,
    folder,
    log,
    isOwnProcess: true,
  });
  const lines = server.addresses.map((address) => `serving ${showText(folder ?? flags.upstream ?? '')} on ${address}`);
  const tlsAddress = server.addresses
    .find((address) => address.startsWith('tls:'))
    ?.replace(/0\.0\.0\.0|\[::\]/, 'HOST');
  if (tlsAddress)
    lines.push(
      `mount it with: jcfs mount ${tlsAddress} MOUNTPOINT --key-file ${showText(quote(server.firstKeyFile ?? 'KEYFILE'))}`,
    );
  if (lines.length > 0) say(lines.join('\n'));
  await announceReady();
  await Promise.race([stopped, server.stopWanted]);
  await server.close();
}

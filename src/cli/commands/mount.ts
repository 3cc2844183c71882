import { resolve } from 'node:path';
import { messageOf } from '../../base/errors.js';
import { openLog } from '../../base/log.js';
import { tuneMemory } from '../../host/memory.js';
import { becomeDaemon, hasTerminal, isDaemon, tellStarter, untilStopSignal } from '../daemon.js';
import { mount, type MountOptions } from '../../mount/mount.js';
import { cacheFolderFor, type CachingOptions } from '../../mount/open-cache.js';
import { warn } from '../output.js';
import { tellSystemdReady } from '../../host/systemd.js';
import type { LogFlags } from './serve.js';
import { describeUnsent } from './umount.js';

export interface CachingFlags extends Omit<CachingOptions, 'source' | 'prefetch' | 'log' | 'onNotice'>, LogFlags {
  prefetch: 'on' | 'off';
  window?: number;
  sshOption?: string[];
  metrics?: string;
}

type MountFlags = CachingFlags & Pick<MountOptions, 'driver' | 'allowOther' | 'noexec'>;

export function cachingOptionsOf(source: string, flags: CachingFlags): CachingOptions {
  return {
    ...flags,
    source,
    prefetch: flags.prefetch === 'on',
    windowMs: flags.window,
    sshOptions: flags.sshOption,
    mayPrompt: hasTerminal,
  };
}

/** Serves the mount in this process, until it ends. */
export async function run(source: string, mountpoint: string, flags: MountFlags): Promise<void> {
  tuneMemory();
  const options = { ...flags, ...cachingOptionsOf(source, flags), mountpoint } as MountOptions;
  const log = await openLog(
    flags.logLevel,
    flags.logFile ? resolve(flags.logFile) : isDaemon ? cacheFolderFor(options).logFile : undefined,
  );
  const onNotice = (notice: string): void => (isDaemon ? void tellStarter({ notice }) : warn(notice));
  process.on('uncaughtExceptionMonitor', (error) => log.error({ err: error }, 'crashed'));
  const mounted = await mount({ ...options, log, onNotice });
  const stopped = untilStopSignal();
  log.info({ source, mountpoint }, 'mounted');
  // It must not keep the folder that it was started in from being unmounted.
  process.chdir('/');
  if (!isDaemon) await tellSystemdReady();
  const abandoned = isDaemon && !(await becomeDaemon());
  const stopping = (abandoned ? Promise.resolve() : stopped).then(() => mounted.stop());
  const summary = await Promise.race([mounted.ended, stopping]).catch((error: unknown) => {
    log.error({ reason: messageOf(error) }, 'could not end cleanly');
    throw error;
  });
  for (const line of describeUnsent(summary)) log.warn({}, line);
  await mounted.answered();
}

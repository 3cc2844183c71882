import { resolve } from 'node:path';
import { messageOf } from '../../base/errors.js';
import { openLog } from '../../base/log.js';
import { isDaemon, tellStarter, untilStopSignal } from '../daemon.js';
import { cacheFolderFor, Mount, type MountOptions } from '../mount.js';
import { warn } from '../output.js';
import type { LogFlags } from './serve.js';
import { describeLeftovers } from './umount.js';

export interface MountFlags
  extends Omit<MountOptions, 'source' | 'mountpoint' | 'prefetch' | 'log' | 'onNotice'>, LogFlags {
  foreground?: boolean;
  prefetch: 'on' | 'off';
}

/** Serves the mount in this process, until it ends. */
export async function run(source: string, mountpoint: string, flags: MountFlags): Promise<void> {
  const stopped = untilStopSignal();
  const options = { ...flags, source, mountpoint, prefetch: flags.prefetch === 'on' };
  const log = await openLog(
    flags.logLevel,
    flags.logFile ? resolve(flags.logFile) : isDaemon ? cacheFolderFor(options).logFile : undefined,
  );
  const onNotice = (notice: string): void => (isDaemon ? void tellStarter({ notice }) : warn(notice));
  process.on('uncaughtExceptionMonitor', (error) => log.error({ err: error }, 'crashed'));
  const mount = await Mount.start({ ...options, log, onNotice });
  log.info({ source, mountpoint }, 'mounted');
  // It must not keep the folder that it was started in from being unmounted.
  process.chdir('/');
  const abandoned = isDaemon && !(await tellStarter({ ready: true }));
  const stopping = (abandoned ? Promise.resolve() : stopped).then(() => mount.stop());
  const leftovers = await Promise.race([mount.ended, stopping]).catch((error: unknown) => {
    log.error({ reason: messageOf(error) }, 'could not end cleanly');
    throw error;
  });
  for (const line of describeLeftovers(leftovers)) log.warn({}, line);
  await mount.answered();
}

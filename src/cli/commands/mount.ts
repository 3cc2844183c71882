/** jcfs mount */
import { resolve } from 'node:path';
import { messageOf } from '../../base/errors.js';
import { openLog } from '../../base/log.js';
import { tuneMemory } from '../../host/memory.js';
import { type Mount, mount, type MountOptions } from '../../mount/mount.js';
import { cacheFolderFor } from '../../mount/open-cache.js';
import { becomeDaemon, isDaemon, tellStarter } from '../daemon.js';
import { type CachingFlags, cachingOptionsOf } from '../flags.js';
import { announceReady, untilStopSignal } from '../lifecycle.js';
import { describeUnsent, warn } from '../output.js';
import { showingUploads } from '../upload-progress.js';

type MountFlags = CachingFlags &
  Pick<MountOptions, 'driver' | 'allowOther' | 'allowRoot' | 'noexec' | 'sync' | 'autoUnmount' | 'onConflict'>;

/** Serves the mount in this process, until the mount ends. */
export async function run(source: string, mountpoint: string, flags: MountFlags): Promise<void> {
  tuneMemory();
  const options = { ...flags, ...cachingOptionsOf(source, flags), mountpoint } as MountOptions;
  const log = await openLog(
    flags.logLevel,
    flags.logFile ? resolve(flags.logFile) : isDaemon ? cacheFolderFor(options).logFile : undefined,
  );
  const onNotice = (notice: string): void => (isDaemon ? void tellStarter({ notice }) : warn(notice));
  process.on('uncaughtExceptionMonitor', (error) => log.error({ err: error }, 'crashed'));
  const start = (onUpload: MountOptions['onUpload']): Promise<Mount> => mount({ ...options, log, onNotice, onUpload });
  const mounted = await (isDaemon ? start((upload) => void tellStarter({ upload })) : showingUploads(start));
  const stopped = untilStopSignal();
  log.info({ source, mountpoint }, 'mounted');
  // The working folder of this process would keep its filesystem from being unmounted.
  process.chdir('/');
  if (!isDaemon) await announceReady();
  // If the starter was interrupted before the mount was ready, nobody expects a mount, so it is undone.
  const abandoned = isDaemon && !(await becomeDaemon());
  const stopping = (abandoned ? Promise.resolve() : stopped).then(() => mounted.stop());
  const summary = await Promise.race([mounted.ended, stopping]).catch((error: unknown) => {
    log.error({ reason: messageOf(error) }, 'could not end cleanly');
    throw error;
  });
  for (const line of describeUnsent(summary)) log.warn({}, line);
  await mounted.callsAnswered();
}

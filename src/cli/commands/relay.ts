/** jcfs relay */
import { openLog } from '../../base/log.js';
import { showText } from '../../base/text.js';
import { tuneMemory } from '../../host/memory.js';
import { Relay, type RelayOptions } from '../../relay/relay.js';
import { type CachingFlags, cachingOptionsOf } from '../flags.js';
import { announceReady, untilStopSignal } from '../lifecycle.js';
import { describeUnsent, say, warn } from '../output.js';
import { showingUploads } from '../upload-progress.js';

type RelayFlags = CachingFlags & Pick<RelayOptions, 'listen' | 'insecure'>;

export async function run(source: string, flags: RelayFlags): Promise<void> {
  tuneMemory();
  const { listen, insecure, metrics } = flags;
  const log = await openLog(flags.logLevel, flags.logFile);
  const relay = await showingUploads((onUpload) =>
    Relay.open({
      ...cachingOptionsOf(source, flags),
      listen,
      insecure,
      metrics,
      log,
      onNotice: warn,
      onUpload,
    }),
  );
  const stopped = untilStopSignal();
  try {
    const addresses = await relay.listen();
    say(addresses.map((address) => `relaying ${showText(source)} on ${address}`).join('\n'));
    await announceReady();
    await stopped;
    describeUnsent(await relay.stop()).forEach(warn);
  } finally {
    await relay.close();
  }
}

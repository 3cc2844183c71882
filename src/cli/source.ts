import { statSync } from 'node:fs';
import { FsError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { Remote } from '../remote/link.js';
import { type Address, formatAddress, looksLikeAddress, parseAddress } from '../styx/address.js';
import { dial, streamPair } from '../styx/transport.js';
import type { CacheFolder } from './cache-folder.js';
import { canonical } from './locations.js';

/** What is to be mounted: a server, or a folder that a controller within this process serves. */
export type Source = { label: string } & ({ address: Address } | { folder: string });

export interface OpenSource extends Remote {
  close(): Promise<void>;
}

export function parseSource(text: string): Source {
  if (looksLikeAddress(text)) {
    const address = parseAddress(text);
    return { address, label: formatAddress(address) };
  }
  const folder = canonical(text);
  if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory()) {
    throw new FsError('ENOENT', `"${text}" is neither a folder nor an address like tcp://HOST:PORT`);
  }
  return { folder, label: folder };
}

export async function openSource(
  source: Source,
  cache: CacheFolder,
  options: { trustIds?: boolean; log: Log },
): Promise<OpenSource> {
  if ('address' in source)
    return { dial: () => dial(source.address), aname: source.address.aname, close: async () => undefined };
  const { startController } = await import('./serve.js');
  const { trustIds, log } = options;
  const controller = await startController(
    { folder: source.folder, stateDir: cache.controllerState, trustIds, log },
    cache.path,
  );
  return {
    aname: '',
    dial() {
      const [ours, theirs] = streamPair();
      controller.accept(theirs);
      return ours;
    },
    close: () => controller.close(),
  };
}

/** The source of a mount: the address of a server, or a local folder that a controller in this process serves. */
import { statSync } from 'node:fs';
import { FsError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { canonical } from '../host/paths.js';
import type { Remote } from '../remote/link.js';
import { type Address, formatAddresses, looksLikeAddress, parseAddresses } from '../styx/address.js';
import { streamPair } from '../styx/transport.js';
import type { CacheFolder } from './cache-folder.js';
import { type DialOptions, type KnownMembers, remoteAt } from './dial.js';
import { readRememberedGroup, rememberGroup } from './remembered-group.js';

/** `label` is the source in its canonical form. It names the default cache folder. `others` are further members of a group. */
export type Source = { label: string } & ({ address: Address; others?: Address[] } | { folder: string });

export interface SourceOptions extends DialOptions {
  /** For a folder: the same as the option of `serve`. */
  trustIds?: boolean;
  /** The source is the cache's export, although it has been moved or replaced. */
  accept?: boolean;
}

/** What a mount hands to its source, besides the user's options. */
export type SourceHooks = Pick<KnownMembers, 'onGroup' | 'attachment' | 'keyHolder'>;

export interface OpenSource {
  remote: Remote;
  /** For a folder that has been replaced: makes the new folder the export. Resolves to false in every other case. */
  accept: () => Promise<boolean>;
  close(): Promise<void>;
}

/** ssh's options overrule the address. Two servers that differ only by them must not get one cache. */
function overruled(address: Address, sshOptions: string[]): Address {
  if (address.transport !== 'ssh') return address;
  const first = (pattern: RegExp): string | undefined =>
    sshOptions.map((option) => pattern.exec(option)?.[1]).find(Boolean);
  const port = first(/^port[= ]+(\d+)$/i);
  return { ...address, user: first(/^user[= ]+(\S+)$/i) ?? address.user, port: port ? Number(port) : address.port };
}

export function parseSource({ source: text, sshOptions = [] }: SourceOptions & { source: string }): Source {
  if (looksLikeAddress(text)) {
    const [address, ...others] = parseAddresses(text);
    return { address, others, label: formatAddresses([overruled(address, sshOptions), ...others]) };
  }
  const folder = canonical(text);
  if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory()) {
    throw new FsError('ENOENT', `"${text}" is neither a folder nor an address like USER@HOST:DIR or tcp://HOST:PORT`);
  }
  return { folder, label: folder };
}

export async function openSource(
  source: Source,
  cache: CacheFolder,
  options: SourceOptions & SourceHooks & { log: Log },
): Promise<OpenSource> {
  if ('address' in source) {
    const remote = await remoteAt(source.address, options, {
      others: source.others,
      onGroup: options.onGroup,
      attachment: options.attachment,
      keyHolder: options.keyHolder,
      remembered: readRememberedGroup(cache.groupFile),
      remember: (group) => rememberGroup(cache.groupFile, group, options.log),
    });
    return { remote, accept: async () => false, close: async () => remote.finder?.stop() };
  }
  const { startController } = await import('../serve/export.js');
  const { trustIds, log, accept } = options;
  const { controller } = await startController(
    { folder: source.folder, stateDir: cache.controllerState, trustIds, log, acceptRoot: accept },
    cache.path,
  );
  const dial: Remote['dial'] = () => {
    const [cacheEnd, controllerEnd] = streamPair();
    controller.accept(controllerEnd);
    return cacheEnd;
  };
  return {
    remote: { aname: '', dial },
    accept: async () => controller.unavailable !== undefined && controller.acceptRoot().then(() => true),
    close: () => controller.close(),
  };
}

import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { FsError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { SYSTEM_PATH } from '../base/programs.js';
import type { Remote } from '../remote/link.js';
import { type Address, formatAddress, looksLikeAddress, parseAddress, type SshAddress } from '../styx/address.js';
import { dialSsh } from '../styx/ssh.js';
import { dial, streamPair } from '../styx/transport.js';
import type { CacheFolder } from './cache-folder.js';
import { readKeyFile } from '../serve/keys.js';
import { canonical } from '../host/paths.js';

/** In seconds. ssh has a handshake of its own, and may have to start the controller; a person has to type. */
const SSH_PATIENCE = 30;
const PROMPT_PATIENCE = 120;
const SSH_START_WAIT_MS = 10_000;

/** What is to be mounted: a server, or a folder that a controller within this process serves. */
export type Source = { label: string } & ({ address: Address } | { folder: string });

export interface SourceOptions {
  /** For tls://. */
  keyFile?: string;
  /** For ssh: the command to run in its place, options for its -o, and what starts jcfs at the far end. */
  sshCommand?: string;
  sshOptions?: string[];
  remoteCommand?: string;
  /** Whether the first ssh may ask for a password on the terminal. */
  mayPrompt?: boolean;
  /** For a folder: as for `serve`. */
  trustIds?: boolean;
}

export interface OpenSource extends Remote {
  /** For a folder: takes what has replaced it for the export. Resolves to false if nothing has. */
  accept?(): Promise<boolean>;
  close(): Promise<void>;
}

export function parseSource(text: string): Source {
  if (looksLikeAddress(text)) {
    const address = parseAddress(text);
    return { address, label: formatAddress(address) };
  }
  const folder = canonical(text);
  if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory()) {
    throw new FsError('ENOENT', `"${text}" is neither a folder nor an address like USER@HOST:DIR or tcp://HOST:PORT`);
  }
  return { folder, label: folder };
}

function overSsh(
  address: SshAddress,
  { sshCommand: command, sshOptions: options, remoteCommand, mayPrompt = false }: SourceOptions,
): Remote {
  const settings = { command, options, remoteCommand, env: { ...process.env, PATH: SYSTEM_PATH }, cwd: resolve() };
  let isFirst = true;
  const remote: Remote = {
    aname: '',
    patience: mayPrompt ? PROMPT_PATIENCE : SSH_PATIENCE,
    startWaitMs: mayPrompt ? PROMPT_PATIENCE * 1000 : SSH_START_WAIT_MS,
    dial() {
      const stream = dialSsh(address, { ...settings, mayPrompt: mayPrompt && isFirst });
      isFirst = false;
      remote.patience = SSH_PATIENCE;
      return stream;
    },
  };
  return remote;
}

async function remoteAt(address: Address, options: SourceOptions): Promise<Remote> {
  const { keyFile } = options;
  if ((address.transport === 'tls') !== (keyFile !== undefined)) {
    throw new FsError(
      'EINVAL',
      keyFile
        ? '--key-file is for tls:// addresses'
        : 'tls:// needs --key-file: "jcfs key add" on the server makes one',
    );
  }
  if (address.transport === 'ssh') return overSsh(address, options);
  if (address.transport !== 'tls') return { dial: () => dial(address), aname: address.aname };
  const [key, { dialTls }] = [readKeyFile(keyFile as string), await import('../styx/tls.js')];
  return { dial: () => dialTls(address, key), aname: address.aname };
}

export async function openSource(
  source: Source,
  cache: CacheFolder,
  options: SourceOptions & { log: Log },
): Promise<OpenSource> {
  if ('address' in source)
    return Object.assign(await remoteAt(source.address, options), { close: async () => undefined });
  const { startController } = await import('../serve/export.js');
  const { trustIds, log } = options;
  const { controller } = await startController(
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
    accept: async () => controller.unavailable !== undefined && controller.acceptRoot().then(() => true),
    close: () => controller.close(),
  };
}

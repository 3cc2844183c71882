/** `serve` with `group`: starts a member of a server group, with its listeners, its control socket and its metrics. */
import { mkdirSync, opendirSync, statSync } from 'node:fs';
import { lstat, opendir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { systemClock } from '../base/clock.js';
import { FsError, hasCode, messageOf, toFsError } from '../base/errors.js';
import { silentLog } from '../base/log.js';
import type { Controller } from '../controller/controller.js';
import { dialMember, memberKey } from '../group/dial.js';
import { connectEtcd } from '../group/etcd/client.js';
import { Member } from '../group/member.js';
import { NamespaceFollower } from '../group/namespace-follower.js';
import { checkName } from '../group/registry.js';
import { serveCalls } from '../host/calls.js';
import { defaultStateDir } from '../host/default-folders.js';
import { serveMetrics } from '../host/metrics.js';
import { canonical, isWithin } from '../host/paths.js';
import { type Address, formatAddress, parseAddress } from '../styx/address.js';
import { DEFAULT_LISTEN_PORT } from '../styx/constants.js';
import { LocalTree } from '../tree/local-tree.js';
import { openAuditLog } from './audit-log.js';
import { type ControllerCalls, enforceKeys, stopCall } from './controller-calls.js';
import { placeOfAuditLog, startController } from './export.js';
import { provideFirstKey } from './first-key.js';
import { claimFolder } from './folder-claim.js';
import { Keyring } from './keys.js';
import { type Acceptor, listenForClients, parseListenAddresses } from './listen.js';
import { memberMetrics } from './metrics.js';
import type { ServeOptions, Server } from './options.js';
import { linkStateDir } from './state-links.js';
import { openSockets } from './state-sockets.js';

const refuse = (why: string): FsError => new FsError('EINVAL', why);

function checkOptions({
  group = '',
  member,
  etcd = [],
  folder,
  upstream,
  minCopies = 1,
  exitWhenIdleMs,
}: ServeOptions): void {
  checkName('group', group);
  if (member === undefined || etcd.length === 0) throw refuse('--group needs --member and --etcd');
  checkName('member', member);
  if (folder === undefined || upstream !== undefined)
    throw refuse('a member of a group serves a folder, and cannot use --upstream');
  if (!Number.isSafeInteger(minCopies) || minCopies < 1) throw refuse('--min-copies must be at least 1');
  if (exitWhenIdleMs !== undefined) throw refuse('a member of a group cannot use --exit-when-idle');
  try {
    opendirSync(folder).closeSync();
  } catch (cause) {
    throw new FsError(toFsError(cause).code, `cannot export ${folder}: ${toFsError(cause).message}`, { cause });
  }
}

function advertised(address: Address | undefined): string {
  if (address?.transport !== 'tcp' && address?.transport !== 'tls')
    throw refuse('a member of a group needs a tcp:// or tls:// address: see --listen and --advertise');
  if (['0.0.0.0', '::'].includes(address.host) || address.port === 0 || address.aname !== '')
    throw refuse(
      `others cannot reach this member at ${formatAddress(address)}: give its host and port with --advertise`,
    );
  return formatAddress(address);
}

/** At the top of a disk, `lost+found` is that disk's own. */
function openTree(location: string): LocalTree {
  const tree = new LocalTree(location);
  if (statSync(location).dev !== statSync(dirname(location)).dev) tree.hide(join(location, 'lost+found'));
  return tree;
}

/** Whether anything but an empty folder is at the path, or anything but folders on the way to it. */
async function holdsFiles(root: string, below: string): Promise<boolean> {
  let path = root;
  for (const name of below.split('/')) {
    const stat = await lstat((path = join(path, name))).catch(() => undefined);
    if (!stat?.isDirectory()) return stat !== undefined;
  }
  const folder = await opendir(path).catch(() => undefined);
  return !folder || (await folder.read().finally(() => folder.close())) !== null;
}

function memberCalls(
  member: Member,
  location: string,
  addresses: string[],
  stop: (() => void) | undefined,
  enforce: () => Promise<void>,
): ControllerCalls {
  const controller = (): Controller => {
    if (member.controller) return member.controller;
    throw new FsError('EAGAIN', `run that on the leader: ${member.unavailable}`);
  };
  return {
    status: async () => ({
      export: location,
      pid: process.pid,
      connections: member.controller?.counts.connections ?? 0,
      addresses,
    }),
    stop: stopCall(stop),
    caches: async () => controller().caches(),
    forget: (uuid) => controller().forgetCaches((cache) => cache.uuid === uuid),
    accept: () =>
      Promise.reject(refuse('a member of a group takes its folder from the others: see "jcfs group rebuild"')),
    keysChanged: () => enforce().then(() => member.syncKeys()),
  };
}

export async function serveMember(options: ServeOptions): Promise<Server> {
  checkOptions(options);
  const { log = silentLog, group = '', member: name = '', etcd: urls = [], auditLog } = options;
  const addresses = parseListenAddresses(
    options.listen ?? [`tls://127.0.0.1:${DEFAULT_LISTEN_PORT}`],
    options.insecure,
  );
  const location = canonical(options.folder as string);
  const stateDir = canonical(options.stateDir ?? defaultStateDir(location));
  if (isWithin(stateDir, location))
    throw refuse(`a member cannot keep its state within ${location}: move ${stateDir} out, and give --state-dir`);
  const keyring = new Keyring(stateDir);
  const usesKeys = addresses.some(({ transport }) => transport === 'tls');
  const etcd = connectEtcd({ ...options, etcd: urls });
  const stops: (() => unknown)[] = [];
  let member: Member | undefined;
  let closing: Promise<void> | undefined;
  // The member needs its listener until it has handed over.
  const close = (): Promise<void> =>
    (closing ??= Promise.resolve(member?.close()).finally(() => {
      for (const stop of stops.splice(0).reverse()) stop();
      etcd.close();
    }));
  const acceptor: Acceptor = {
    accept: (stream, peer) => (member ? member.acceptClient(stream, peer) : stream.destroy()),
    members: {
      key: () => (member?.secret === undefined ? undefined : memberKey(member.secret)),
      accept: (stream) => member?.acceptMember(stream),
    },
  };
  const listenOn = async (address: Address): Promise<Address> => {
    const listener = await listenForClients(address, acceptor, keyring, log);
    stops.push(() => listener.close());
    return listener.address;
  };
  const enforce = (): Promise<void> =>
    enforceKeys(keyring, {
      disconnect: (matches) => member?.disconnect(matches),
      forgetCaches: async (matches) => member?.controller?.forgetCaches(matches) ?? 0,
    });
  const onKeysChanged = (): void =>
    void enforce().catch(
      (error: unknown) => hasCode(error, 'ENOTCONN') || log.warn({ reason: messageOf(error) }, 'cannot check the keys'),
    );
  try {
    stops.push(await claimFolder(location));
    const bound: Address[] = [];
    for (const address of addresses) bound.push(await listenOn(address));
    const address = advertised(
      options.advertise === undefined
        ? bound.find(({ transport }) => transport !== 'unix')
        : parseAddress(options.advertise),
    );
    const audit =
      auditLog === undefined ? undefined : openAuditLog(placeOfAuditLog(auditLog, location, stateDir), systemClock);
    const { readOnly, trustIds, scanIntervalMs, maxAbsenceMs, maxJournalBytes } = options;
    mkdirSync(stateDir, { recursive: true, mode: 0o700 });
    const namespace = new NamespaceFollower({
      etcd,
      group,
      member: name,
      keys: keyring,
      isServing: () => member !== undefined && member.unavailable === undefined,
      syncKeys: async () => member?.syncKeys(),
      onKeysChanged,
      holdsFiles: (path) => holdsFiles(location, path),
      onChange: () => member?.changed.notify(),
      clock: systemClock,
      log,
    });
    stops.push(() => namespace.stop());
    void namespace.poll();
    member = await Member.start({
      group,
      member: name,
      address,
      minCopies: options.minCopies,
      etcd,
      stateDir,
      openTree: () => openTree(location),
      async prepareFounding() {
        const { controller } = await startController({ folder: location, stateDir, log });
        const { unavailable } = controller;
        await controller.close();
        if (unavailable !== undefined) throw new FsError('ENODEV', unavailable);
      },
      dial: dialMember,
      keys: keyring,
      onKeysChanged,
      attachments: () => namespace.attachments,
      controller: { readOnly, trustIds, scanIntervalMs, maxAbsenceMs, maxJournalBytes, audit },
      clock: systemClock,
      log,
    });
    const started = member;
    const firstKeyFile =
      usesKeys && started.isFounder ? provideFirstKey(keyring, stateDir, options.stateDir === undefined) : undefined;
    let wantStop = (): void => undefined;
    const stopWanted = new Promise<void>((resolve) => (wantStop = resolve));
    void started.removed.then(() => {
      log.warn({ group }, 'this member has been removed from its group');
      wantStop();
    });
    const sockets = openSockets(stateDir);
    stops.push(() => sockets.close());
    if (options.isOwnProcess) stops.push(linkStateDir(stateDir, log));
    const shown = bound.map(formatAddress);
    const control = await serveCalls(
      sockets.control,
      memberCalls(started, location, shown, options.isOwnProcess ? wantStop : undefined, enforce),
    );
    stops.push(() => control.stopListening());
    await listenOn({ transport: 'unix', path: sockets.styx, aname: '' });
    if (options.metrics !== undefined) {
      const listener = await serveMetrics(options.metrics, { export: options.folder ?? '', group, member: name }, () =>
        memberMetrics(started),
      );
      stops.push(() => listener.close());
    }
    return { addresses: shown, firstKeyFile, stopWanted, close };
  } catch (error) {
    await close();
    throw error;
  }
}

/** What a cache that follows no journal needs to reach its server. vfs/through imports the 9P client from here. */
import { KiB } from '../base/bytes.js';
import type { Clock } from '../base/clock.js';
import { nameFromText } from '../base/names.js';
import { CONTROL_ANAME, IDENTITY_FILE } from '../journal/control-tree.js';
import { ExportUnavailable, type Identity, isStandby, parseIdentity } from '../journal/identity.js';
import type { Account } from '../tree/foreign/connection.js';
import { ForeignServer } from '../tree/foreign/server.js';
import type { Remote } from './link.js';

export type { Path } from '../tree/foreign/connection.js';
export { type ForeignStat, UNKNOWN_SPACE } from '../tree/foreign/dialect.js';
export type { ForeignFile } from '../tree/foreign/file.js';
export type { Effect } from '../tree/foreign/server.js';
export { LeaderRoute } from './group/leader-route.js';
export { ForeignServer };

/** The address that was given may be a standby, and so may a leader that was found a moment ago. */
const MAX_STANDBYS = 3;

/** Reads the server's identity file. Resolves to undefined if the server is no controller, or is slow to answer. */
export async function askIdentity(remote: Remote, account: Account, clock: Clock): Promise<Identity | undefined> {
  const server = new ForeignServer({
    ...remote,
    aname: CONTROL_ANAME,
    account,
    clock,
    handshakeTimeoutSeconds: remote.handshakeTimeoutSeconds ?? 2,
    isPreparing: remote.isPreparing,
  });
  try {
    // After this attach the identity is that of the subfolder. If it fails, the identity says why.
    const { client } = (await server.connect()).connection;
    if (remote.aname !== '') void client.attach(client.newFid(), nameFromText(remote.aname)).catch(() => undefined);
    const file = await server.open([IDENTITY_FILE], { read: true, write: false }, () => true);
    const identity = parseIdentity(String(await file?.readOnce(0, 4 * KiB)));
    if (isStandby(identity)) remote.finder?.noteStandby();
    return identity;
  } catch {
    // Any real fault of the server is reported later, when the export itself is attached.
    return undefined;
  } finally {
    server.close();
  }
}

/** Like `askIdentity`, but of a group it asks the leader. Rejects if there is none. */
export async function askLeadersIdentity(
  remote: Remote,
  account: Account,
  clock: Clock,
): Promise<Identity | undefined> {
  for (let tries = 1; ; tries++) {
    await remote.finder?.seek();
    const identity = await askIdentity(remote, account, clock);
    if (!identity || !isStandby(identity)) return identity;
    if (tries === MAX_STANDBYS) throw new ExportUnavailable(identity.unavailable ?? 'its group has no leader');
  }
}

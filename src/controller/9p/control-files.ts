/**
 * The control tree: the synthetic files through which caches talk to the controller. This module decodes their messages
 * and passes them to the sessions. docs/protocol.md describes the files.
 */
import { v5 as namedUuid, validate as isUuid } from 'uuid';
import { Reader } from '../../base/bytes.js';
import type { Clock } from '../../base/clock.js';
import { FsError, hasCode, messageOf } from '../../base/errors.js';
import { decode, encode, type Layout } from '../../base/layout.js';
import { joinPath, nameToBytes, showName } from '../../base/names.js';
import {
  CACHES_FOLDER,
  CLOCK_FILE,
  DROPPED_FILE,
  FETCH_FILE,
  GROUP_FILE,
  IDENTITY_FILE,
  JOURNAL_FILE,
  OBJECTS_FOLDER,
  LEASE_FILE,
  OPERATIONS_FILE,
  REMOVED_FILE,
  REOPEN_FOLDER,
  RETAIN_FILE,
  WATCH_FILE,
} from '../../journal/control-tree.js';
import type { Identity } from '../../journal/identity.js';
import { batchLayout, droppedLayout } from '../../journal/operations.js';
import { queryLayout } from '../../journal/queries.js';
import { leaseReplyLayout, leaseRequestLayout } from '../../journal/leases.js';
import { packAnswer, unpack } from '../../journal/packing.js';
import { removedReadLayout, retainLayout } from '../../journal/retention.js';
import { changesLayout, watchRequestLayout } from '../../journal/watch.js';
import {
  helloLayout,
  journalMessageLayout,
  type Preamble,
  PREAMBLE_GUARD,
  PREAMBLE_OFFSET,
  preambleLayout,
} from '../../journal/messages.js';
import { IOHDRSZ, MAX_MSIZE } from '../../styx/constants.js';
import type { OpenFile, ServedNode } from '../../styx/server/service.js';
import { rootOf, sessionEnded } from '../context.js';
import { openExchange } from './exchange.js';
import type { Attachments, Subfolder } from './attachments.js';
import { type Client, ExportNode } from './export-node.js';
import { Diverged } from '../session/handshake.js';
import type { Connection } from '../peer.js';
import type { Session } from '../session/session.js';
import type { Sessions } from '../session/sessions.js';
import { type Synthetic, SyntheticNode } from './synthetic-node.js';

/** Caches read the identity file in a single read of 4 KiB, so the reason for being unavailable must be short. */
export const MAX_REASON_LENGTH = 800;

/**
 * A read must have room for the largest message, since a message is never split and cannot be put back once it is
 * built.
 */
function checkReadSize(count: number): void {
  if (count < MAX_MSIZE - IOHDRSZ) throw new FsError('EMSGSIZE', `this file is read with an msize of ${MAX_MSIZE}`);
}

function identityOf({ context, editor }: Client): Identity {
  return {
    ...context.identity,
    capabilities: context.identity.capabilities?.filter((name) => name !== 'acls' || context.tree.keepsAcls),
    root: context.state.catalog.get(rootOf(context))?.backingId,
    acceptances: context.state.exportRecord.rootAccepted || undefined,
    readOnly: editor.isReadOnly,
    lacks: context.tree.lacks ?? [],
    unavailable: context.jobs.trust.unreachable?.slice(0, MAX_REASON_LENGTH),
  };
}

/** To caches a subfolder is an export of its own, whichever key or attach name leads to it. */
async function identityOfSubfolder(whole: Client, subfolder: Subfolder): Promise<Identity> {
  const path = joinPath(subfolder.path);
  const identity = await subfolder.client.then(identityOf, (error: unknown) => {
    const why = hasCode(error, 'ENOENT') ? 'is missing on the server' : `cannot be opened: ${messageOf(error)}`;
    const { unavailable = `the folder ${showName(path).slice(-MAX_REASON_LENGTH)} ${why}`, ...rest } =
      identityOf(whole);
    return { ...rest, root: undefined, unavailable };
  });
  return { ...identity, export: namedUuid(nameToBytes(path), identity.export) };
}

function identityFile(attachments: Attachments): Synthetic {
  const open = (): OpenFile => {
    const { whole, subfolder } = attachments;
    const identity = subfolder ? identityOfSubfolder(whole, subfolder) : identityOf(whole);
    const read = async (offset: number, count: number): Promise<Buffer> => {
      const text = JSON.stringify(identity instanceof Promise ? await identity : identity);
      return Buffer.from(`${text}\n`).subarray(offset, offset + count);
    };
    return { read };
  };
  return { mode: 0o444, open };
}

/** Holds the time at which it was opened, in nanoseconds. */
function clockFile(clock: Clock): Synthetic {
  const open = (): OpenFile => {
    const text = Buffer.from(`${clock.stamp()}\n`);
    return { read: async (offset, count) => text.subarray(offset, offset + count) };
  };
  return { mode: 0o444, open };
}

/**
 * The files of one cache on one connection. The other files work only after a hello has been written to the journal
 * file.
 */
class CacheFiles {
  readonly #sessions: Sessions;
  readonly #uuid: string;
  readonly #connection: Connection;
  readonly #attachments: Attachments;
  readonly #onThisConnection: Map<string, Session>;

  constructor(
    sessions: Sessions,
    uuid: string,
    connection: Connection,
    attachments: Attachments,
    onThisConnection: Map<string, Session>,
  ) {
    this.#attachments = attachments;
    this.#connection = connection;
    this.#sessions = sessions;
    this.#uuid = uuid;
    this.#onThisConnection = onThisConnection;
  }

  folder(): Synthetic {
    const sink = (take: (session: Session, data: Buffer, offset: number) => Promise<void>): Synthetic => ({
      mode: 0o200,
      open: () => ({ write: async (offset, data) => take(this.#session(), data, offset).then(() => data.length) }),
    });
    return {
      children: {
        [JOURNAL_FILE]: { mode: 0o600, open: () => this.#journal() },
        [FETCH_FILE]: this.#exchange(queryLayout, async (session, { query, mayDeflate }) =>
          packAnswer(await session.answer(query), mayDeflate),
        ),
        [LEASE_FILE]: this.#exchange(leaseRequestLayout, async (session, request, signal) =>
          encode(leaseReplyLayout, await this.#sessions.leases.answer(session, request, signal)),
        ),
        [WATCH_FILE]: this.#exchange(watchRequestLayout, async (session, request, signal) =>
          encode(changesLayout, await session.watchHandler.next(request, signal)),
        ),
        [OPERATIONS_FILE]: sink((session, data, stamp) =>
          this.#sessions.accept(session, unpack(batchLayout, data)[0], stamp),
        ),
        [RETAIN_FILE]: sink((session, data) => session.retainHandler.retain(decode(retainLayout, data))),
        [REMOVED_FILE]: this.#exchange(removedReadLayout, (session, request) => session.retainHandler.read(request)),
        [DROPPED_FILE]: sink((session, data) => this.#sessions.drop(session, decode(droppedLayout, data))),
      },
    };
  }

  #journal(): OpenFile {
    let session: Session | undefined;
    let preamble: Preamble | undefined;
    let diverged: Diverged | undefined;
    return {
      mayBlock: true,
      write: async (offset, data) => {
        if (session) throw new FsError('EINVAL', 'a journal takes one hello');
        if (offset === PREAMBLE_OFFSET && data.length >= 2 && data.readUInt16LE() === PREAMBLE_GUARD) {
          preamble = preambleLayout.read(new Reader(data));
          return data.length;
        }
        try {
          const { whole, subfolder } = this.#attachments;
          const { context } = subfolder ? await subfolder.client : whole;
          session = await this.#sessions.open(
            context,
            this.#uuid,
            this.#connection,
            decode(helloLayout, data),
            preamble,
          );
          this.#onThisConnection.set(this.#uuid, session);
        } catch (error) {
          if (!(error instanceof Diverged)) throw error;
          diverged = error;
        }
        return data.length;
      },
      read: async (offset, count, signal) => {
        checkReadSize(count);
        if (!session && diverged) return encode(journalMessageLayout, { kind: 'diverged', durable: diverged.durable });
        if (!session) throw sessionEnded();
        return encode(journalMessageLayout, await session.feed.next(offset, signal));
      },
      close: async () => {
        if (!session) return;
        if (this.#onThisConnection.get(this.#uuid) === session) this.#onThisConnection.delete(this.#uuid);
        await this.#sessions.close(session);
      },
    };
  }

  #exchange<Request>(
    layout: Layout<Request>,
    answer: (session: Session, request: Request, signal: AbortSignal) => Promise<Buffer | Buffer[]>,
  ): Synthetic {
    const open = (): OpenFile => ({
      mayBlock: ![queryLayout, removedReadLayout].some((bulky: unknown) => bulky === layout),
      ...openExchange(layout, (request, _, signal) => answer(this.#session(), request, signal), checkReadSize),
    });
    return { mode: 0o600, open };
  }

  #session(): Session {
    const session = this.#onThisConnection.get(this.#uuid);
    if (!session || session.isOver) throw sessionEnded();
    return session;
  }
}

const byId = (find: (id: number) => Promise<ExportNode>): Synthetic => ({
  children: {},
  find: (name) => (/^[1-9]\d{0,14}$/.test(name) ? find(Number(name)) : undefined),
});

/** The control tree for one connection. */
export function controlTree(
  attachments: Attachments,
  sessions: Sessions,
  connection: Connection,
  groupFile?: Synthetic,
): ServedNode {
  const onThisConnection = new Map<string, Session>();
  const objectWithId = (id: number): Promise<ExportNode> =>
    attachments.subfolder?.client.then((client) => ExportNode.withId(client, id)) ??
    ExportNode.withId(attachments.whole, id);
  return new SyntheticNode({
    children: {
      [IDENTITY_FILE]: identityFile(attachments),
      [CLOCK_FILE]: clockFile(attachments.whole.context.clock),
      ...(groupFile && {
        [GROUP_FILE]: groupFile,
        [REOPEN_FOLDER]: byId(async (id) => (await objectWithId(id)).asGranted()),
      }),
      [OBJECTS_FOLDER]: byId(objectWithId),
      [CACHES_FOLDER]: {
        children: {},
        find: (name) =>
          isUuid(name) ? new CacheFiles(sessions, name, connection, attachments, onThisConnection).folder() : undefined,
      },
    },
  });
}

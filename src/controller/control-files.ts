import { validate as isUuid } from 'uuid';
import { FsError } from '../base/errors.js';
import { decode, encode, type Layout } from '../base/layout.js';
import {
  CACHES_FOLDER,
  DROPPED_FILE,
  FETCH_FILE,
  IDENTITY_FILE,
  JOURNAL_FILE,
  OBJECTS_FOLDER,
  LEASE_FILE,
  OPERATIONS_FILE,
  WATCH_FILE,
} from '../journal/control-tree.js';
import { batchLayout, droppedLayout } from '../journal/operations.js';
import { answerLayout, queryLayout } from '../journal/queries.js';
import { leaseReplyLayout, leaseRequestLayout } from '../journal/leases.js';
import { pack, unpack } from '../journal/packing.js';
import { changesLayout, watchRequestLayout } from '../journal/watching.js';
import { helloLayout, journalMessageLayout } from '../journal/stream.js';
import { IOHDRSZ, MAX_MSIZE } from '../styx/constants.js';
import type { OpenFile, ServedNode } from '../styx/server/service.js';
import { sessionEnded } from './core.js';
import { type ExportContext, ExportNode } from './export-node.js';
import type { Peer } from './peer.js';
import type { Session, Sessions } from './sessions.js';
import { type Synthetic, SyntheticNode } from './synthetic-node.js';

/** Messages are never split across reads, and one that has been built cannot be put back. */
function checkRoom(count: number): void {
  if (count < MAX_MSIZE - IOHDRSZ) throw new FsError('EMSGSIZE', `this file is read with an msize of ${MAX_MSIZE}`);
}

function textFile(text: string): Synthetic {
  const bytes = Buffer.from(text);
  return { mode: 0o444, open: () => ({ read: async (offset, count) => bytes.subarray(offset, offset + count) }) };
}

/** The files of one cache on one connection. The others work only after a hello on the journal. */
class CacheFiles {
  readonly #sessions: Sessions;
  readonly #uuid: string;
  readonly #peer: Peer;
  readonly #onThisConnection: Map<string, Session>;

  constructor(sessions: Sessions, uuid: string, peer: Peer, onThisConnection: Map<string, Session>) {
    this.#peer = peer;
    this.#sessions = sessions;
    this.#uuid = uuid;
    this.#onThisConnection = onThisConnection;
  }

  folder(): Synthetic {
    const sink = (take: (session: Session, data: Buffer) => Promise<void>): Synthetic => ({
      mode: 0o200,
      open: () => ({ write: async (_, data) => take(this.#session(), data).then(() => data.length) }),
    });
    return {
      children: {
        [JOURNAL_FILE]: { mode: 0o600, open: () => this.#journal() },
        [FETCH_FILE]: this.#exchange(queryLayout, async ({ answers }, { query, mayDeflate }) => {
          const answer = await answers.answer(query);
          return pack(answerLayout, answer, answer.data.length + 1024, mayDeflate);
        }),
        [LEASE_FILE]: this.#exchange(leaseRequestLayout, async (session, request, signal) =>
          encode(leaseReplyLayout, await this.#sessions.leases.answer(session, request, signal)),
        ),
        [WATCH_FILE]: this.#exchange(watchRequestLayout, async (_, request, signal) =>
          encode(changesLayout, await this.#sessions.watching.next(request, signal)),
        ),
        [OPERATIONS_FILE]: sink((session, data) => session.intake.accept(unpack(batchLayout, data)[0])),
        [DROPPED_FILE]: sink((session, data) => this.#sessions.drop(session, decode(droppedLayout, data))),
      },
    };
  }

  #journal(): OpenFile {
    let session: Session | undefined;
    return {
      mayBlock: true,
      write: async (_, data) => {
        if (session) throw new FsError('EINVAL', 'a journal takes one hello');
        session = await this.#sessions.open(this.#uuid, this.#peer, decode(helloLayout, data));
        this.#onThisConnection.set(this.#uuid, session);
        return data.length;
      },
      read: async (offset, count, signal) => {
        checkRoom(count);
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

  /** A file that takes a question with each write, and answers it at the next read. */
  #exchange<Question>(
    layout: Layout<Question>,
    answer: (session: Session, question: Question, signal: AbortSignal) => Promise<Buffer>,
  ): Synthetic {
    const open = (): OpenFile => {
      let asked: Question | undefined;
      return {
        mayBlock: (layout as unknown) !== queryLayout,
        write: async (_, data) => {
          // A question that fails to decode must not leave an earlier one to be answered in its place.
          asked = undefined;
          asked = decode(layout, data);
          return data.length;
        },
        read: async (_, count, signal) => {
          const question = asked;
          asked = undefined;
          checkRoom(count);
          if (!question) throw new FsError('EINVAL', 'write a question first');
          return answer(this.#session(), question, signal);
        },
      };
    };
    return { mode: 0o600, open };
  }

  #session(): Session {
    const session = this.#onThisConnection.get(this.#uuid);
    if (!session || session.isOver) throw sessionEnded();
    return session;
  }
}

/** The control tree for one connection. */
export function controlTree(context: ExportContext, sessions: Sessions): ServedNode {
  const onThisConnection = new Map<string, Session>();
  return new SyntheticNode({
    children: {
      [IDENTITY_FILE]: textFile(
        `${JSON.stringify({ ...context.core.identity, readOnly: context.editor.isReadOnly })}\n`,
      ),
      [OBJECTS_FOLDER]: {
        children: {},
        find: (name) => (/^[1-9]\d{0,14}$/.test(name) ? ExportNode.withId(context, Number(name)) : undefined),
      },
      [CACHES_FOLDER]: {
        children: {},
        find: (name) =>
          isUuid(name) ? new CacheFiles(sessions, name, context.peer, onThisConnection).folder() : undefined,
      },
    },
  });
}

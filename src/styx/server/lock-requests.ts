/** Handlers for Tlock and Tgetlock. */
import { setTimeout as sleep } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import { FsError } from '../../base/errors.js';
import { NO_NAME } from '../../base/names.js';
import { LOCK_MAY_WAIT, LOCK_TYPES, LockStatus } from '../constants.js';
import type { Request } from '../messages.js';
import type { Conversation, Handlers } from './fids.js';
import { type LockRequest, NO_END } from './locks.js';
import type { ServedNode } from './service.js';

/**
 * After the answer "blocked", Linux sleeps for 30 s before it asks again, so the server waits for a while itself. It
 * must not wait for ever, since all other requests on the fid queue behind this one.
 */
const WAIT_MS = 5000;
const LONGEST_POLL_MS = 32;

function parse({ fids }: Conversation, request: Request<'getlock'>, mayWait: boolean): [ServedNode, LockRequest] {
  const { fid, start, length, processId, clientId } = request;
  const { node, opened } = fids.get(fid);
  const type = LOCK_TYPES[request.type];
  if (!opened) throw new FsError('EBADF', 'the fid is not open');
  if (!type) throw new FsError('EINVAL');
  const range = {
    start: Math.min(Number(start), NO_END - 1),
    end: length === 0n ? NO_END : Math.min(Number(start + length), NO_END),
  };
  const process = (BigInt(crc32(clientId)) << 32n) | BigInt(processId);
  return [node, { ...range, type, fid, process, mayWait, isWritable: opened.access.write }];
}

export const lockHandlers: Handlers<'lock' | 'getlock'> = {
  async lock(conversation, request, signal) {
    const [node, lock] = parse(conversation, request, (request.flags & LOCK_MAY_WAIT) !== 0);
    for (let waitedMs = 0; !(await conversation.locks.set(node, lock));) {
      if (!lock.mayWait || waitedMs >= WAIT_MS) return { status: LockStatus.BLOCKED };
      const pauseMs = Math.min(waitedMs + 1, LONGEST_POLL_MS);
      await sleep(pauseMs);
      if (signal.aborted) throw new FsError('EINTR');
      waitedMs += pauseMs;
    }
    return { status: LockStatus.SUCCESS };
  },

  async getlock(conversation, request) {
    const found = await conversation.locks.blocker(...parse(conversation, request, false));
    if (!found) return { ...request, type: LOCK_TYPES.indexOf('unlock') };
    const { type, start, end } = found;
    const length = BigInt(end === NO_END ? 0 : end - start);
    return { type: LOCK_TYPES.indexOf(type), start: BigInt(start), length, processId: 0, clientId: NO_NAME };
  },
};

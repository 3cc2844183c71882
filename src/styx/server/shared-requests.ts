/** Handlers for the requests that all three dialects have. `ServerConnection` handles Tversion and Tflush itself. */
import { NO_BYTES } from '../../base/bytes.js';
import { FsError, toFsError } from '../../base/errors.js';
import { checkName, type Name } from '../../base/names.js';
import { MAXWELEM, NO_ID, NOFID } from '../constants.js';
import type { Qid, SharedKind } from '../messages.js';
import { clunkFid, type Handlers, ioLimit, isFolderNode, openedFor, toSafeNumber } from './fids.js';
import { readStatRecords } from './listings.js';
import type { ServedNode } from './service.js';

function step(node: ServedNode, name: Name): Promise<ServedNode> {
  if (!isFolderNode(node)) throw new FsError('ENOTDIR');
  // 9P does not allow "." in a walk, but diod's clients send it.
  if (name === '.') return Promise.resolve(node);
  return name === '..' ? node.parent() : node.child(checkName(name));
}

/** A user's name means nothing here, since the client's accounts are not the server's. */
function uidOf(numeric: number, name: Name): number | undefined {
  if (numeric !== NO_ID) return numeric;
  return /^\d{1,9}$/.test(name) ? Number(name) : undefined;
}

export const sharedHandlers: Handlers<Exclude<SharedKind, 'version' | 'flush'>> = {
  // In 9P, an error in reply to Tauth means that no authentication is needed. diod's clients accept only ENOENT.
  auth: () => Promise.reject(new FsError('ENOENT')),

  async attach({ fids, service }, { fid, afid, aname, uname, numericUname = NO_ID }) {
    if (afid !== NOFID) throw new FsError('EBADF', 'unknown authentication fid');
    fids.checkUnused(fid);
    const node = await service.attach(aname);
    fids.set(fid, { node, attachment: fids.attachmentFor(node, uidOf(numericUname, uname)) });
    return { qid: node.qid };
  },

  async walk({ fids }, { fid, newfid, names }) {
    // 9P forbids a walk from an open fid, but the Linux client does that in every dialect.
    const from = newfid !== fid ? fids.get(fid) : fids.unopened(fid);
    let { node } = from;
    if (newfid !== fid) fids.checkUnused(newfid);
    if (names.length > MAXWELEM) throw new FsError('E2BIG', `a walk has at most ${MAXWELEM} names`);
    const qids: Qid[] = [];
    for (const name of names) {
      try {
        node = await step(node, name);
      } catch (error) {
        if (qids.length === 0) throw error;
        if (newfid !== fid) fids.noteWalkFailure(newfid, toFsError(error));
        return { qids };
      }
      qids.push(node.qid);
    }
    fids.set(newfid, { node, attachment: from.attachment });
    return { qids };
  },

  async read(conversation, request, signal) {
    const fid = conversation.fids.get(request.fid);
    const file = openedFor(fid, 'read');
    const offset = toSafeNumber(request.offset);
    const count = ioLimit(conversation, request.count);
    if (file.read) {
      const [data = NO_BYTES, ...rest] = [await file.read(offset, count, signal)].flat();
      return { data, rest };
    }
    if (!isFolderNode(fid.node)) throw new FsError('EACCES');
    if (conversation.dialect === '9P2000.L') throw new FsError('EISDIR');
    return { data: await readStatRecords(fid, conversation.dialect, offset, count) };
  },

  async write({ fids }, { fid, offset, data }) {
    const file = openedFor(fids.get(fid), 'write');
    if (!file.write) throw new FsError('EACCES');
    return { count: await file.write(toSafeNumber(offset), data) };
  },

  async clunk(conversation, { fid }) {
    await clunkFid(conversation, fid);
    return {};
  },

  async remove(conversation, { fid }) {
    await clunkFid(conversation, fid, true);
    return {};
  },
};

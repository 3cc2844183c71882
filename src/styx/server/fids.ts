/** The server's table of fids, and the helpers that the request handlers of all dialects share. */
import { FsError } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import { IOHDRSZ, type Dialect, NOFID, QidType } from '../constants.js';
import type { Kind, Reply, Request } from '../messages.js';
import type { Access, Description, NodeEditor, OpenFile, ServedNode, Service } from './service.js';

export const MAX_FIDS = 65536;

/** The state of one fid. The handlers update it, and the connection runs only one request on a fid at a time. */
export interface Fid {
  readonly node: ServedNode;
  release?: () => void;
  opened?: { access: Access; file: OpenFile };
  /** A folder's entries as they were when reading began, and the position at which a 9P2000 read must continue. */
  listing?: { entries: Description[]; nextIndex: number; nextOffset: number };
  removeOnClunk?: boolean;
}

export class FidTable {
  readonly #fids = new Map<number, Fid>();

  get(number: number): Fid {
    const fid = this.#fids.get(number);
    if (!fid) throw new FsError('EBADF', 'unknown fid');
    return fid;
  }

  mayBlock(number: number): boolean {
    return this.#fids.get(number)?.opened?.file.mayBlock === true;
  }

  unopened(number: number): Fid {
    const fid = this.get(number);
    if (fid.opened) throw new FsError('EBADF', 'the fid is already open');
    return fid;
  }

  checkUnused(number: number): void {
    if (number === NOFID || this.#fids.has(number)) throw new FsError('EBADF', 'the fid is already in use');
    if (this.#fids.size >= MAX_FIDS) throw new FsError('EMFILE', 'too many fids');
  }

  set(number: number, fid: Fid): void {
    const replaced = this.#fids.get(number);
    this.#fids.set(number, { ...fid, release: fid.node.retain?.() });
    replaced?.release?.();
  }

  /** Closes the fid, and removes its object if asked to. The fid is freed even if either step fails. */
  async clunk(number: number, remove = false): Promise<void> {
    const fid = this.get(number);
    this.#fids.delete(number);
    try {
      await fid.opened?.file.close?.();
      if (!remove && !fid.removeOnClunk) return;
      const { folder, name } = await entryOf(fid.node);
      await editorOf(folder).unlink(name);
    } finally {
      fid.release?.();
    }
  }

  numbers(): number[] {
    return [...this.#fids.keys()];
  }
}

/** The state of a connection from one Tversion to the next. */
export interface Conversation {
  dialect: Dialect;
  msize: number;
  fids: FidTable;
  service: Service;
}

export type Handlers<K extends Kind> = {
  [Each in K]: (conversation: Conversation, request: Request<Each>, signal: AbortSignal) => Promise<Reply<Each>>;
};

export const isFolderNode = (node: ServedNode): boolean => (node.qid.type & QidType.DIR) !== 0;

export const ioLimit = (conversation: Conversation, count: number): number =>
  Math.min(count, conversation.msize - IOHDRSZ);

export function editorOf(node: ServedNode): NodeEditor {
  if (!node.edit) throw new FsError('EROFS');
  return node.edit;
}

/** The folder and name of a node. Fails if that name has been removed, or has passed to another object. */
export async function entryOf(node: ServedNode): Promise<{ folder: ServedNode; name: Name }> {
  const [{ name }, folder] = [await node.describe(), await node.parent()];
  if (folder.qid.path === node.qid.path) throw new FsError('EBUSY', 'the root has no name to change');
  if ((await folder.child(name)).qid.path !== node.qid.path) throw new FsError('ENOENT');
  return { folder, name };
}

export function toSafeNumber(value: bigint): number {
  if (value > Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
  return Number(value);
}

export async function openFid(fid: Fid, access: Access): Promise<Reply<'open'>> {
  if (!isFolderNode(fid.node)) fid.opened = { access, file: await fid.node.open(access) };
  else if (access.write || access.truncate) throw new FsError('EISDIR');
  else fid.opened = { access, file: {} };
  return { qid: fid.node.qid, iounit: 0 };
}

export function openedFor(fid: Fid, use: 'read' | 'write'): OpenFile {
  if (!fid.opened?.access[use]) throw new FsError('EBADF', `the fid is not open to ${use}`);
  return fid.opened.file;
}

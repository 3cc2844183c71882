import { FsError } from '../../base/errors.js';
import { IOHDRSZ, type Dialect, NOFID, QidType } from '../constants.js';
import type { Kind, Reply, Request } from '../messages.js';
import type { Access, Description, NodeEditor, OpenFile, ServedNode, Service } from './service.js';

export const MAX_FIDS = 65536;

export interface Fid {
  node: ServedNode;
  opened?: { access: Access; file: OpenFile };
  /** A folder as it was when reading began, and where a 9P2000 read must go on. */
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
    this.#fids.set(number, fid);
  }

  /** The fid is gone even if this fails. */
  async clunk(number: number, remove = false): Promise<void> {
    const fid = this.get(number);
    this.#fids.delete(number);
    await fid.opened?.file.close?.();
    if (remove || fid.removeOnClunk) {
      const { name } = await fid.node.describe();
      await editorOf(await folderHolding(fid.node)).unlink(name);
    }
  }

  numbers(): number[] {
    return [...this.#fids.keys()];
  }
}

/** What holds between one Tversion and the next. */
export interface Conversation {
  dialect: Dialect;
  msize: number;
  fids: FidTable;
  service: Service;
}

export type Handlers<K extends Kind> = {
  [Name in K]: (conversation: Conversation, request: Request<Name>, signal: AbortSignal) => Promise<Reply<Name>>;
};

export const isFolderNode = (node: ServedNode): boolean => (node.qid.type & QidType.DIR) !== 0;

export const ioLimit = (conversation: Conversation, count: number): number =>
  Math.min(count, conversation.msize - IOHDRSZ);

export function editorOf(node: ServedNode): NodeEditor {
  if (!node.edit) throw new FsError('EROFS');
  return node.edit;
}

export async function folderHolding(node: ServedNode): Promise<ServedNode> {
  const parent = await node.parent();
  if (parent.qid.path === node.qid.path) throw new FsError('EBUSY', 'the root has no name to change');
  return parent;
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

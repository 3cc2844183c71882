/** The helpers on fids that the request handlers of all dialects share. */
import { FsError } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import { IOHDRSZ, type Dialect, QidType } from '../constants.js';
import type { Kind, Reply, Request } from '../messages.js';
import type { Fid } from './fid.js';
import type { FidTable } from './fid-table.js';
import type { ConnectionLocks } from './locks.js';
import type { Access, NodeEditor, OpenFile, ServedNode, Service } from './service.js';

/** The state of a connection from one Tversion to the next. */
export interface Conversation {
  dialect: Dialect;
  msize: number;
  fids: FidTable;
  locks: ConnectionLocks;
  service: Service;
  /** The qid version that Rgetattr gives for every file with hard links. It is not 0, which means "do not cache". */
  linkedVersion: number;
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

export async function openFid(fids: FidTable, fid: Fid, access: Access): Promise<Reply<'open'>> {
  // With a cache, Linux opens a new file a second time for its writeback, whatever mode the file was created with.
  if (!isFolderNode(fid.node))
    fid.opened = { access, file: await fid.node.open(access, fids.isBeingCreated(fid.node)) };
  else if (access.write || access.truncate) throw new FsError('EISDIR');
  else fid.opened = { access, file: {} };
  return { qid: fid.node.qid, iounit: 0 };
}

/** Ends a fid and its locks, and removes its object if asked to. The fid is freed even if a step fails. */
export async function clunkFid({ fids, locks }: Conversation, number: number, remove = false): Promise<void> {
  const removeObject = async ({ node }: Fid): Promise<void> => {
    const { folder, name } = await entryOf(node);
    await fids.whileRemoving(folder, name, () => editorOf(folder).unlink(name));
  };
  try {
    await locks.release(number);
  } finally {
    await fids.clunk(number, remove || fids.isRemovedOnClunk(number) ? removeObject : undefined);
  }
}

/** Renames the object of a node. Without `toFolder`, it stays in its folder and replaces nothing. */
export async function renameNode(node: ServedNode, toName: Name, toFolder?: ServedNode): Promise<void> {
  const { folder, name } = await entryOf(node);
  await editorOf(folder).rename(name, toFolder ?? folder, toName, toFolder !== undefined);
  node.noteRenamed?.(toFolder ?? folder, toName);
}

export function openedFor(fid: Fid, use: 'read' | 'write'): OpenFile {
  if (!fid.opened?.access[use]) throw new FsError('EBADF', `the fid is not open to ${use}`);
  return fid.opened.file;
}

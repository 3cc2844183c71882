/**
 * Files that are made without a name, as by O_TMPFILE. Such a file is an unlinked node: its bytes stay in the cache, the
 * oplog knows nothing of it, and it is collected once the kernel lets go of it, or at the next start.
 *
 * Its first link appends the operations that fill it under an interim name and then rename it, so that the server never
 * has a part of it under the linked name.
 */
import { ACCESS_ACL, accessAclOf, hasAccessAcl, withMode } from '../../../base/acl.js';
import { isFolder, PERMISSION_BITS, S_IFREG } from '../../../base/attributes.js';
import { type Entry, entriesOf } from '../../../journal/operations.js';
import { MISSING } from '../../../store/entries.js';
import { WHOLE_FILE } from '../../../store/extents.js';
import { type CachedNode, modeOf, NOT_ON_SERVER } from '../../../store/nodes.js';
import { type OplogRow, subjectOf } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import type { Permissions } from '../../cache/permissions.js';
import { aclOperation } from './acl-writes.js';
import { appendFileChange } from './coalescing.js';
import { FILLING_PREFIX, interimName } from './interim-names.js';

/** Nobody else can open the file while it is incomplete, and the serving user can set its extended attributes. */
const FILLING_MODE = S_IFREG | 0o600;

export interface ContentAppender {
  /** Appends the operations that write the file's cached bytes and extended attributes. */
  appendContent(node: CachedNode, copiedBytes: number): void;
}

export class UnnamedFiles {
  readonly #context: Context;
  readonly #permissions: Permissions;
  readonly #appender: ContentAppender;
  /** By inode: when each file was made. No such file outlives the process, so this is not stored. */
  readonly #births = new Map<number, bigint>();

  constructor(context: Context, permissions: Permissions, appender: ContentAppender) {
    this.#context = context;
    this.#permissions = permissions;
    this.#appender = appender;
  }

  has(ino: number): boolean {
    return this.#births.has(ino);
  }

  add({ ino, metadata }: CachedNode): void {
    this.#births.set(ino, metadata.attributes.ctime);
  }

  forget(ino: number): void {
    this.#births.delete(ino);
  }

  /** Gives the file its first name in the oplog. Call it within a transaction. */
  publish(node: CachedNode, entry: Entry, time: bigint): void {
    const { store } = this.#context;
    const { oplog, nodes } = store;
    const { ino, metadata } = node;
    const { mode, uid, gid, atime, mtime } = metadata.attributes;
    const birth = this.#births.get(ino) as bigint;
    const folder = nodes.get(entry.folder).metadata;
    const made = this.#permissions.newObject({ mode: FILLING_MODE }, folder, { uid, gid });
    const interim = { folder: entry.folder, name: interimName(FILLING_PREFIX, oplog, time) };

    oplog.append({ kind: 'create', node: ino, ...interim, what: made.asked, time: birth });
    store.extents.assign(ino, WHOLE_FILE, null);
    // Recovery takes the time of a write for unique, which the file's own mtime is not if a program has chosen it.
    const attributes = { ...metadata.attributes, mtime: time };
    this.#appender.appendContent({ ...node, metadata: { ...metadata, attributes } }, 0);
    // The file has the ACL of the folder that it was made in, which need not be this one.
    if (hasAccessAcl(metadata) || made.xattrs.length > 0)
      oplog.append(aclOperation(ino, ACCESS_ACL, withMode(accessAclOf(metadata), FILLING_MODE), FILLING_MODE));
    appendFileChange(store, ino, {
      mode: mode & PERMISSION_BITS,
      gid: gid === made.gid ? undefined : gid,
      atime: atime === birth ? undefined : atime,
      mtime,
    });
    oplog.append({ kind: 'rename', node: ino, ...interim, toFolder: entry.folder, toName: entry.name });
    nodes.updateAttributes(ino, { nlink: 1, ctime: time }, { liveness: 'alive', lastEntry: entry });
    this.forget(ino);
    store.database.undoOnRollback(() => this.#births.set(ino, birth));
  }

  /** A file that was linked into the folder, and whose filling the server refuses. No earlier fsync could tell of that. */
  refusedIn(folder: number): number | undefined {
    const { store } = this.#context;
    const isFilling = ({ operation }: OplogRow): boolean =>
      operation.kind === 'rename' && operation.name.startsWith(FILLING_PREFIX);
    const mayHaveAny = store.oplog.index.changes > 0 && isFolder(modeOf(store.nodes.get(folder)));
    const parked = mayHaveAny ? store.oplog.parked() : [];
    return [...new Set(parked.map(({ operation }) => subjectOf(operation)))].find(
      (ino) => ino !== 0 && store.entryOf(ino).folder === folder && store.oplog.ofNode(ino).some(isFilling),
    );
  }

  /**
   * Takes back a `publish` of which the server has refused a part, so that the program's call can fail and leave it the
   * file. Returns false if some bytes have been evicted since. Call it within a transaction.
   */
  retract(ino: number): boolean {
    const { store } = this.#context;
    const { oplog, nodes } = store;
    const [node, rows] = [nodes.get(ino), oplog.ofNode(ino)];
    const [interim, entry] = rows.slice(-1).flatMap(({ operation }) => entriesOf(operation));
    if (!interim || !entry || !store.isWhole(node)) return false;
    for (const row of rows) oplog.cancel(row);
    store.disownContent(ino);
    store.replaceEntry(entry, MISSING);
    oplog.append({ kind: 'recheckEntry', ...entry });
    this.add(nodes.updateAttributes(ino, { nlink: 0 }, { ...NOT_ON_SERVER, liveness: 'unlinked' }));
    if (node.id === 0) return true;
    // Another node stands for the part that the server has, until that is removed.
    const part = nodes.add({ ...node, ino: nodes.newIno(), liveness: 'unlinked', pinned: false, lastEntry: interim });
    oplog.append({ kind: 'remove', node: part.ino, ...interim });
    return true;
  }
}

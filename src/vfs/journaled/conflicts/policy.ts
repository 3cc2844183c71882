/**
 * Decides what becomes of an operation that the controller refuses, and records the conflict for the user.
 *
 * Bytes written here to a file that still has a name are never dropped: they reach the server under some name, or stay
 * parked in the oplog. The server's bytes are never overwritten. Of two changes to an attribute, the last to arrive wins.
 *
 * | Reason              | Operation                          | Outcome                           | Conflict kind    |
 * |---------------------|------------------------------------|-----------------------------------|------------------|
 * | taken               | create, link, rename               | goes to a conflict name           | both             |
 * | folderGone          | create, link, rename               | the folder is created again       | restored or both |
 * | changed, gone       | edit of a file's bytes             | the file is created anew          | restored or both |
 * | gone                | link or rename of a file that is   | the file is created anew          | restored or both |
 * |                     | edited or wholly cached            |                                   |                  |
 * | gone, moved         | any other link or rename           | cancelled                         | undone           |
 * | changed             | rename aside, in an editor's save  | cancelled; then as for `taken`    | none yet         |
 * | changed, moved      | remove                             | cancelled                         | kept             |
 * | gone                | change of attributes               | cancelled                         | none             |
 * | denied              | create, link, edit of bytes        | parked                            | refused          |
 * | denied, transiently | any other                          | parked                            | refused          |
 * | denied              | any other                          | cancelled                         | kept or undone   |
 *
 * Call every method within a transaction.
 */
import { type AttributeChanges, isFile } from '../../../base/attributes.js';
import { type ErrorCode, FsError, hasCode } from '../../../base/errors.js';
import { NO_NAME, showName } from '../../../base/names.js';
import {
  changesContent,
  type Operation,
  type OperationOf,
  type Outcome,
  type Entry,
  entriesOf,
  type Refusal,
  sameEntry,
} from '../../../journal/operations.js';
import { type Conflict, type ConflictKind, fullDetail } from '../../../store/conflicts.js';
import { modeOf, ROOT_INO, sizeOf, UNKNOWN_BACKING_ID } from '../../../store/nodes.js';
import { type OplogRow, subjectOf } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import { supersededIno } from '../write/superseded.js';
import type { OutcomePolicy } from '../write/writeback.js';
import { renameRejected } from './rejected-names.js';
import type { OplogRewriter } from './oplog-rewriter.js';

const FILLED_IN = 'parts that were never cached here';
/** Errors that describe the server's state and not the operation, so that a retry may succeed. */
const TRANSIENT: ErrorCode[] = ['ENOSPC', 'EDQUOT', 'EIO', 'EROFS', 'EMFILE', 'ENFILE', 'ENOMEM'];

const changesOwner = ({ uid, gid }: AttributeChanges): boolean => (uid ?? gid) !== undefined;

const isMixedChange = ({ size, ...rest }: AttributeChanges): boolean =>
  size !== undefined && (rest.mode !== undefined || changesOwner(rest));

/**
 * Whether a normally transient error may be permanent here. An inode's room for extended attributes does not grow, and
 * another owner's quota need not.
 */
function lacksRoomPermanently(operation: Operation, error: FsError): boolean {
  if (operation.kind === 'setXattr') return operation.value !== undefined && hasCode(error, 'ENOSPC');
  return operation.kind === 'change' && changesOwner(operation.changes) && hasCode(error, 'EDQUOT');
}

export class ConflictPolicy implements OutcomePolicy {
  readonly #context: Context;
  readonly #rewriter: OplogRewriter;
  #intercept: ((row: OplogRow, reason: Refusal['reason']) => boolean) | undefined;

  constructor(context: Context, rewriter: OplogRewriter) {
    this.#context = context;
    this.#rewriter = rewriter;
  }

  /** `intercept` sees each refused change before the policy does, and returns true if it has dealt with the change. */
  interceptRefusals(intercept: (row: OplogRow, reason: Refusal['reason']) => boolean): void {
    this.#intercept = intercept;
  }

  created({ operation }: OplogRow, { id, merged }: Extract<Outcome, { kind: 'created' }>): void {
    const ino = subjectOf(operation);
    const { nodes, conflicts } = this.#context.store;
    if (merged) this.#rewriter.mergeFolder(ino, id);
    nodes.update(ino, { id, backingId: UNKNOWN_BACKING_ID });
    // The folder had already been created again on the server, so this cache restored nothing.
    for (const { kind, number } of merged ? conflicts.ofNode(ino) : [])
      if (kind === 'restored') conflicts.remove(number);
  }

  /** No operation has a sequence number at this point, so any of them may be rewritten. */
  refused(row: OplogRow, { reason, errno }: Refusal): void {
    const { store, log } = this.#context;
    const { operation } = row;
    log.info({ operation: operation.kind, reason, errno }, 'the server refused an operation');
    const destination = entriesOf(operation).at(-1);
    if (!('node' in operation) || operation.kind === 'recheckNode') store.oplog.cancel(row);
    else if (this.#intercept?.(row, reason)) return;
    else if (reason === 'denied') this.#denied(row, FsError.fromErrno(errno));
    else if (reason === 'taken' && destination) this.#taken(row, destination);
    else if (reason === 'folderGone' && destination) this.#folderGone(row, destination.folder);
    else if (operation.kind === 'remove') this.#undo(row, 'kept', 'removed here, but changed on the server');
    else if (operation.kind === 'rename' && reason === 'changed') this.#cancelRenameAside(row);
    else if (this.#mustRecreate(row, reason === 'gone')) this.#recreate(operation.node, reason === 'changed');
    else if (destination)
      this.#undo(
        row,
        'undone',
        `${this.#describeUndone(row)}: it was ${reason === 'gone' ? 'removed' : 'moved'} on the server first`,
      );
    else store.oplog.cancel(row);
  }

  park(row: OplogRow, errno: number, why: string): void {
    const { store } = this.#context;
    const ino = subjectOf(row.operation);
    store.oplog.park(row.id, errno);
    if (!store.conflicts.ofNode(ino).some(({ kind }) => kind === 'refused'))
      this.#record('refused', ino, store.entryOf(ino), why);
  }

  /**
   * If the server refuses a new object's name or folder, a later rename of the object is a remedy. Given such a blocked
   * rename, rewrites the oplog to create the object elsewhere, and returns true.
   */
  reroute(blocked: OplogRow): boolean {
    const { store, clock } = this.#context;
    const { operation } = blocked;
    if (operation.kind !== 'rename') return false;
    if (this.#createInNewFolder(operation)) return true;
    const parked = store.oplog
      .ofNode(operation.node)
      .find((row) => row.parkedErrno !== null && !hasCode(FsError.fromErrno(row.parkedErrno), ...TRANSIENT));
    return parked !== undefined && renameRejected(store, parked, blocked, clock.now());
  }

  /** Abandons every `copy` operation when a resync starts, since its source id could then name any object. */
  abandonCopies(): void {
    for (const row of this.#context.store.oplog.all()) if (row.operation.kind === 'copy') this.#abandonCopy(row);
  }

  #createInNewFolder(operation: OperationOf<'rename'>): boolean {
    const { nodes, oplog } = this.#context.store;
    if (operation.folder === operation.toFolder) return false;
    const node = nodes.get(operation.node);
    const own = oplog.ofNode(node.ino);
    // A file that a rename replaces must not be removed before the new file has reached the server.
    const isPlain = own.every(
      (row) => row.sequence === null && !(row.operation.kind === 'rename' && row.operation.replaced),
    );
    if (node.liveness !== 'alive' || !isFile(modeOf(node)) || own[0]?.operation.kind !== 'create' || !isPlain)
      return false;
    this.#rewriter.recreateFile(node.ino, false);
    return true;
  }

  #denied(row: OplogRow, error: FsError): void {
    const { operation } = row;
    // A link counts too: once the later operations have run, it may be the only name of a file.
    const holdsBytes = changesContent(operation) || operation.kind === 'create' || operation.kind === 'link';
    const isTransient = hasCode(error, ...TRANSIENT) && !lacksRoomPermanently(operation, error);
    const why = `the server said: ${error.message}`;
    if (operation.kind === 'copy' && hasCode(error, 'ESTALE')) this.#abandonCopy(row);
    else if (operation.kind === 'change' && isMixedChange(operation.changes)) this.#split(row, operation);
    else if (holdsBytes || isTransient) this.park(row, error.errno, why);
    else if (operation.kind === 'remove') this.#undo(row, 'kept', `removed here, but ${why}`);
    else if (operation.kind === 'rename' && hasCode(error, 'EINVAL')) {
      this.#undo(
        row,
        'undone',
        `${this.#describeUndone(row)}: on the server, the other folder was moved into this one`,
      );
    } else this.#undo(row, 'undone', `${this.#describeUndone(row)}: ${why}`);
  }

  /**
   * Splits a denied change into its truncation and its change of mode or owner, so that only the part that is refused
   * gets parked or undone. Every earlier operation on the file has been applied, so the truncation may go to the front
   * of the oplog.
   */
  #split(row: OplogRow, { node, changes: { mode, uid, gid, ...truncation } }: OperationOf<'change'>): void {
    const { oplog } = this.#context.store;
    oplog.prepend({ kind: 'change', node, changes: truncation });
    oplog.rewrite(row, { kind: 'change', node, changes: { mode, uid, gid } });
    oplog.park(row.id, null);
  }

  /** Describes, for the user, the operation that is being undone. */
  #describeUndone({ operation }: OplogRow): string {
    if (operation.kind === 'rename') return `${showName(operation.name)} did not get this name`;
    if (operation.kind === 'setXattr') return `the attribute ${showName(operation.name)} was not changed`;
    return operation.kind === 'link' ? 'the link was not made' : 'attributes were not changed';
  }

  /**
   * For an editor's rename aside of a file that changed on the server. Cancelling the rename makes the new local
   * version find its name taken. If that version has gone since, the rename is shipped again as a plain rename.
   */
  #cancelRenameAside(row: OplogRow): void {
    const { store } = this.#context;
    if (supersededIno(store, row.operation)) store.oplog.cancel(row);
  }

  #taken(row: OplogRow, taken: Entry): void {
    const { conflicts, entries } = this.#context.store;
    const ino = entries.get(taken);
    const copyName = this.#rewriter.divert(row, taken);
    // The local object has since been unlinked or moved away, so there is no conflict copy to record.
    if (!ino) return;
    const earlier = conflicts
      .all()
      .filter((conflict) => conflict.kind !== 'refused' && (sameEntry(conflict, taken) || conflict.ino === ino));
    const superseded = earlier.filter(
      (conflict) => conflict.kind !== 'both' || (conflict.folder === taken.folder && conflict.copyName === taken.name),
    );
    for (const { number } of superseded) conflicts.remove(number);
    const name = superseded.find(({ kind }) => kind === 'both')?.name ?? taken.name;
    const filledIn = superseded.find((conflict) => conflict.filledIn !== '')?.filledIn;
    this.#record('both', ino, { ...taken, name }, 'changed on both sides', { copyName, filledIn });
  }

  #folderGone(row: OplogRow, folder: number): void {
    const { oplog, nodes } = this.#context.store;
    if (folder === ROOT_INO || oplog.ofNode(folder).some(({ operation }) => operation.kind === 'create')) {
      this.park(row, new FsError('ENOENT').errno, 'its folder is gone from the server');
      return;
    }
    const { lastEntry, name } = this.#rewriter.recreateFolder(folder);
    if (nodes.get(folder).liveness !== 'alive') return;
    if (name === lastEntry.name)
      this.#record('restored', folder, lastEntry, 'removed on the server, but added to here');
    else this.#record('both', folder, lastEntry, 'replaced on the server, but added to here', { copyName: name });
  }

  /**
   * Whether the file must be recreated on the server. An edit wins over a removal. So does a new name, if the file is
   * also edited or is wholly cached.
   */
  #mustRecreate({ operation }: OplogRow, isGone: boolean): boolean {
    const { nodes, extents, oplog } = this.#context.store;
    const node = nodes.get(subjectOf(operation));
    if (node.liveness === 'unlinked' || !isFile(modeOf(node))) return false;
    if (changesContent(operation)) return true;
    if (!isGone || entriesOf(operation).length === 0) return false;
    const isEdited = oplog.ofNode(node.ino).some((other) => changesContent(other.operation));
    return isEdited || extents.gaps(node.ino, { start: 0, end: sizeOf(node) }).length === 0;
  }

  #recreate(ino: number, sourceExists: boolean): void {
    const { lastEntry, name, isWhole } = this.#rewriter.recreateFile(ino, sourceExists);
    const filledIn = isWhole
      ? ''
      : `${FILLED_IN} ${sourceExists ? "are from the server's version, or zeros beyond its end" : 'are zeros'}`;
    if (name === lastEntry.name)
      this.#record('restored', ino, lastEntry, 'removed or moved on the server, but changed here', { filledIn });
    else
      this.#record('both', ino, lastEntry, 'replaced or removed on the server, but changed here', {
        copyName: name,
        filledIn,
      });
  }

  #abandonCopy(row: OplogRow): void {
    const ino = subjectOf(row.operation);
    this.#rewriter.abandonCopy(row);
    this.#record(
      'undone',
      ino,
      this.#context.store.entryOf(ino),
      `the server's version is gone, so ${FILLED_IN} are zeros`,
    );
  }

  /** Cancels the operation and records the conflict. The journal then brings the server's state into the cache. */
  #undo(row: OplogRow, kind: ConflictKind, why: string): void {
    const { store } = this.#context;
    const ino = subjectOf(row.operation);
    store.oplog.cancel(row);
    const entry = entriesOf(row.operation).at(-1) ?? store.entryOf(ino);
    if (kind === 'kept' || store.nodes.get(ino).liveness !== 'unlinked') this.#record(kind, ino, entry, why);
  }

  #record(
    kind: ConflictKind,
    ino: number,
    { folder, name }: Entry,
    detail: string,
    { copyName = NO_NAME, filledIn = '' }: Partial<Pick<Conflict, 'copyName' | 'filledIn'>> = {},
  ): void {
    const { store, clock, log } = this.#context;
    store.conflicts.add({ kind, ino, folder, name, copyName, detail, filledIn, timeMs: clock.now(), facts: {} });
    log.warn({ kind, name: showName(name), detail: fullDetail(detail, filledIn) }, 'conflict');
  }
}

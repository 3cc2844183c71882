/**
 * Decides what becomes of an operation that the controller refuses, if settling (../settling) has not dealt with it:
 * denials, and what concerns folders, several hard links or a file that keeps changing.
 *
 * Bytes written here to a file that still has a name are never dropped: they reach the server under some name, or stay
 * parked in the oplog. The server's bytes are never overwritten.
 *
 * | Reason              | Operation                          | Outcome                           | Conflict kind    |
 * |---------------------|------------------------------------|-----------------------------------|------------------|
 * | any but a transient | first rename of an exchange        | all three are cancelled           | undone           |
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
import { type AttributeChanges, isFile, isSymlink, PERMISSION_BITS } from '../../../base/attributes.js';
import { type ErrorCode, FsError, hasCode } from '../../../base/errors.js';
import { showName } from '../../../base/names.js';
import {
  changesContent,
  type Operation,
  type OperationOf,
  type Outcome,
  type Entry,
  entriesOf,
  type Refusal,
} from '../../../journal/operations.js';
import type { ConflictKind } from '../../../store/conflicts.js';
import { exchangeFrom } from '../../../store/exchanges.js';
import { modeOf, ROOT_INO, UNKNOWN_BACKING_ID } from '../../../store/nodes.js';
import { type OplogRow, subjectOf } from '../../../store/oplog.js';
import type { Context } from '../../cache/context.js';
import { repositoryOf } from '../../cache/file-sets.js';
import { supersededIno } from '../write/saves.js';
import type { OutcomePolicy } from '../write/writeback.js';
import { FILLED_IN, type ConflictRecorder } from './recorder.js';
import { rightsHiddenByMove } from './exposure.js';
import { hoistCreations } from './hoist-creations.js';
import { renameRejected } from './rejected-names.js';
import { narrowModesAfter } from '../write/acl-writes.js';
import type { OplogRewriter } from './oplog-rewriter.js';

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
  readonly #recorder: ConflictRecorder;
  #intercept: ((row: OplogRow, reason: Refusal['reason']) => boolean) | undefined;

  constructor(context: Context, rewriter: OplogRewriter, recorder: ConflictRecorder) {
    this.#recorder = recorder;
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
    const exchange = exchangeFrom(store.oplog, row);
    if (!('node' in operation) || operation.kind === 'recheckNode') store.oplog.cancel(row);
    else if (this.#intercept?.(row, reason)) return;
    else if (exchange) this.#exchangeRefused(exchange, reason === 'denied' ? FsError.fromErrno(errno) : undefined);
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
      this.#recorder.record('refused', ino, store.entryOf(ino), why);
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
    // git removes the folders that it has emptied, and does not mind if one is in use again.
    else if (
      hasCode(error, 'ENOTEMPTY') &&
      operation.kind === 'remove' &&
      repositoryOf(this.#context.store, operation.folder)
    )
      this.#context.store.oplog.cancel(row);
    else if (operation.kind === 'remove') this.#undo(row, 'kept', `removed here, but ${why}`);
    else if (operation.kind === 'rename' && hasCode(error, 'EINVAL')) {
      this.#undo(
        row,
        'undone',
        `${this.#describeUndone(row)}: on the server, the other folder was moved into this one`,
      );
    } else this.#undo(row, 'undone', `${this.#describeUndone(row)}: ${why}`);
  }

  /** Without `denial`, the server has changed one of the names. */
  #exchangeRefused(rows: OplogRow[], denial: FsError | undefined): void {
    const { oplog } = this.#context.store;
    const why = denial ? `the server said: ${denial.message}` : 'one of them was changed on the server first';
    if (denial && hasCode(denial, ...TRANSIENT)) return this.park(rows[0] as OplogRow, denial.errno, why);
    type Rename = OperationOf<'rename'>;
    const [one, other, last] = rows.map(({ operation }) => operation) as [Rename, Rename, Rename];
    for (const row of rows) oplog.cancel(row);
    for (const move of [other, last]) this.#keepPrivate(move);
    // A controller that applies the renames one by one journals again only what the first one names.
    oplog.append({ kind: 'recheckEntry', folder: other.folder, name: other.name });
    oplog.append({ kind: 'recheckNode', node: other.node });
    this.#recorder.record('undone', one.node, other, `it was not exchanged with ${showName(one.name)}: ${why}`);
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
    const ino = this.#context.store.entries.get(taken);
    const copyName = this.#rewriter.divert(row, taken);
    // If the local object has since been unlinked or moved away, there is no conflict copy to record.
    if (ino && this.#context.store.entries.get(taken) !== ino) this.#recorder.recordCopy(ino, taken, copyName);
    else if (row.operation.kind === 'rename' && row.operation.replaced)
      this.#recorder.record('kept', row.operation.replaced, taken, 'replaced here, but changed on the server');
  }

  #folderGone(row: OplogRow, folder: number): void {
    const { oplog } = this.#context.store;
    if (hoistCreations(oplog, row, folder)) return;
    if (folder === ROOT_INO || oplog.ofNode(folder).some(({ operation }) => operation.kind === 'create'))
      this.park(row, new FsError('ENOENT').errno, 'its folder is gone from the server');
    else this.#recorder.recordFolder(folder, this.#rewriter.recreateFolder(folder));
  }

  /**
   * Whether the file must be recreated on the server. An edit wins over a removal. So does a new name, if the file is
   * also edited or is wholly cached.
   */
  #mustRecreate({ operation }: OplogRow, isGone: boolean): boolean {
    const { nodes, oplog } = this.#context.store;
    const node = nodes.get(subjectOf(operation));
    if (node.liveness === 'unlinked' || !isFile(modeOf(node))) return false;
    if (changesContent(operation)) return true;
    if (!isGone || entriesOf(operation).length === 0) return false;
    const isEdited = oplog.ofNode(node.ino).some((other) => changesContent(other.operation));
    return isEdited || this.#context.store.isWhole(node);
  }

  #recreate(ino: number, sourceExists: boolean): void {
    const { lastEntry, name, isWhole } = this.#rewriter.recreateFile(ino, sourceExists);
    const filledIn = isWhole ? '' : FILLED_IN[sourceExists ? 'fromTheirs' : 'withZeros'];
    this.#recorder.recordRecreation(ino, lastEntry, name, { filledIn });
  }

  #abandonCopy(row: OplogRow): void {
    const { entries, conflicts } = this.#context.store;
    const ino = subjectOf(row.operation);
    this.#rewriter.abandonCopy(row);
    const [entry] = entries.entriesOf(ino);
    if (!entry) return;
    const { name } = this.#rewriter.markPartial(ino, entry);
    const earlier = conflicts.ofNode(ino).find(({ kind }) => kind === 'both' || kind === 'restored');
    this.#recorder.recordPartial(ino, entry, name, earlier);
  }

  /** Later work may have put secrets in the object, trusting the folder that it is not going to. */
  #keepPrivate({ node: ino, folder, toFolder }: OperationOf<'rename'>): void {
    const { store } = this.#context;
    const node = store.nodes.get(ino);
    const mode = modeOf(node) & ~rightsHiddenByMove(store, folder, toFolder);
    if (mode === modeOf(node) || node.liveness !== 'alive' || isSymlink(mode) || !store.oplog.index.countOnNode(ino))
      return;
    store.oplog.prepend({ kind: 'change', node: ino, changes: { mode: mode & PERMISSION_BITS } });
  }

  /** Cancels the operation and records the conflict. The journal then brings the server's state into the cache. */
  #undo(row: OplogRow, kind: ConflictKind, why: string): void {
    const { store } = this.#context;
    const ino = subjectOf(row.operation);
    store.oplog.cancel(row);
    if (row.operation.kind === 'rename') this.#keepPrivate(row.operation);
    narrowModesAfter(store, row);
    const entry = entriesOf(row.operation).at(-1) ?? store.entryOf(ino);
    if (kind === 'kept' || store.nodes.get(ino).liveness !== 'unlinked') this.#recorder.record(kind, ino, entry, why);
  }
}

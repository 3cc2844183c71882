import { ACCESS_ACL, aclXattrsOf, defaultAclOf, isAclName } from '../../../base/acl.js';
import { isFile, typeOf } from '../../../base/attributes.js';
import { type Condition, NO_CONDITION } from '../../../journal/conditions.js';
import { entriesOf, type Operation, type OperationOf, type Refusal } from '../../../journal/operations.js';
import { baseModeOf, modeOf } from '../../../store/nodes.js';
import { type OplogRow, subjectOf } from '../../../store/oplog.js';
import type { Store } from '../../../store/store.js';
import { advanceBaseAcl } from './acl-writes.js';

const modeSetBy = (operation: Operation): number | undefined =>
  operation.kind === 'change' ? operation.changes.mode : undefined;

export const hasUnsentMode = ({ oplog }: Store, ino: number): boolean =>
  oplog.ofNode(ino).some((row) => modeSetBy(row.operation) !== undefined);

/** Gives shipments their conditions (journal/conditions.ts), and keeps up to date what those are made from. */
export class Conditions {
  readonly #store: Store;
  /**
   * For each node whose new name was refused, the oplog's last id at that time. The operations up to there expect the
   * node under a name that it never had on the server.
   */
  readonly #misplacedThrough = new Map<number, number>();

  constructor(store: Store) {
    this.#store = store;
  }

  /** `row` is the operation as it was before this shipment. */
  conditionFor({ id, operation, sequence, parkedErrno }: OplogRow): Condition {
    const { header, nodes, oplog } = this.#store;
    if (!header.can('conditions')) return NO_CONDITION;
    if (operation.kind === 'create') return this.#inheritanceOf(operation);
    if (operation.kind === 'write' && oplog.appends.has(operation.node, id)) return { kind: 'append' };
    if (operation.kind !== 'rename' || !operation.replaced) return NO_CONDITION;
    const replaced = nodes.get(operation.replaced);
    // Some 9P servers replace a file in two steps, so an earlier try of the rename may itself have removed that file.
    const wasTried = sequence !== null || parkedErrno !== null;
    const isMisplaced = id <= (this.#misplacedThrough.get(replaced.ino) ?? -Infinity);
    if (wasTried || isMisplaced || !isFile(modeOf(replaced))) return NO_CONDITION;
    // The file has the second mode once this cache's own changes, which go ahead of the rename, have been applied.
    const modes = new Set([baseModeOf(replaced), modeOf(replaced)]);
    return { kind: 'replaces', modes: [...modes], foreignVersion: replaced.foreignVersion };
  }

  /** A change of a group's leader is no gap, so appends stay live across it. */
  connected(isAfterGap: boolean): void {
    if (isAfterGap) this.#store.oplog.appends.forgetAll();
    if (!this.#store.oplog.index.isAhead) this.#misplacedThrough.clear();
  }

  /** Call it when an applied operation has left the oplog. A mode or an ACL that it set is the base of later changes. */
  noteApplied(operation: Operation): void {
    const { nodes } = this.#store;
    if (operation.kind === 'setXattr' && isAclName(operation.name)) advanceBaseAcl(this.#store, operation);
    const mode = modeSetBy(operation);
    const node = mode !== undefined && nodes.find(subjectOf(operation));
    if (!node) return;
    const applied = typeOf(modeOf(node)) | mode;
    if (!node.baseMode && applied === modeOf(node)) return;
    // A removal cancels the later changes, so a removed file may have a mode here that the server never gets.
    const mayDiffer = node.liveness === 'unlinked' || hasUnsentMode(this.#store, node.ino);
    nodes.update(node.ino, { baseMode: mayDiffer ? applied : 0 });
  }

  noteRefused(operation: Operation, { reason }: Refusal): void {
    const { oplog } = this.#store;
    if (entriesOf(operation).length > 0) this.#misplacedThrough.set(subjectOf(operation), oplog.lastId);
    // A write that failed may have taken effect all the same, and a repeat at another offset would double it.
    else if (reason === 'denied') oplog.appends.forgetFile(subjectOf(operation));
  }

  #inheritanceOf({ node, folder, what }: OperationOf<'create'>): Condition {
    const { header, nodes, oplog } = this.#store;
    const { attributes, xattrs } = nodes.get(node).metadata;
    const held = aclXattrsOf({ attributes: { ...attributes, mode: what.mode }, xattrs });
    if (held.length === 0 || !header.can('acls')) return NO_CONDITION;
    const setLater = oplog
      .ofNode(node)
      .flatMap(({ operation }) => (operation.kind === 'setXattr' ? operation.name : []));
    const inherits = defaultAclOf(nodes.get(folder).metadata) !== undefined;
    // An access ACL that is set later can stand in for the inherited one. A default ACL would reach objects too early.
    const acls = held.filter(({ name }) => !setLater.includes(name) || (inherits && name === ACCESS_ACL));
    return acls.length > 0 ? { kind: 'inherits', acls } : NO_CONDITION;
  }
}

/**
 * Settles the operations in doubt at the end of a resync. They were shipped, and the server may have all, some or none
 * of them, as after a power cut there or in a copy of the cache. Recovery compares them with what the server holds,
 * and rewrites the oplog so that shipping it gives the result that they would have had. It guarantees:
 * - A change of names that the server has is not repeated, and one that it lacks is shipped again.
 * - Bytes are written again only over a file that nobody else has changed. Otherwise the write is a conflict.
 * - An operation is dropped only if the server shows its effect, or its object has been unlinked here.
 */
import { type Acl, hasAccessAcl, isAclName, minimalAcl } from '../../../base/acl.js';
import { type AttributeChanges, isFile, isFolder, isSymlink, PERMISSION_BITS } from '../../../base/attributes.js';
import { alignedPieces, type Range } from '../../../base/bytes.js';
import { forEachAtOnce } from '../../../base/waiting.js';
import {
  changesContent,
  changesNothing,
  nodesOf,
  type OperationOf,
  entriesOf,
  subjectsOf,
} from '../../../journal/operations.js';
import { idOf } from '../../../journal/records.js';
import type { Session } from '../../../remote/session.js';
import { WHOLE_FILE } from '../../../store/extents.js';
import { type CachedNode, lastToldCtimeOf, modeOf, NOT_ON_SERVER, UNKNOWN_VERSION } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import { aclOf, hasBaseAcl, setBaseAcl } from '../write/acl-writes.js';
import { WRITE_WINDOW_BYTES } from '../write/coalescing.js';
import { type Context, Offline } from '../../cache/context.js';
import { type Merger, serverFieldsOf } from '../../cache/merger.js';
import { Authorship } from './authorship.js';
import { requiredServerSize } from '../../cache/required-size.js';
import { isRewound } from '../../cache/rewind.js';
import { correctFutureTimes } from '../write/restamping.js';
import { Histories } from './histories.js';
import { Matcher } from './matcher.js';
import { type Found, ServerView } from './server-view.js';

const OBJECTS_AT_ONCE = 32;
/** A base that is neither side's ACL, so that both count as having changed it. */
const UNKNOWN_ACL: Acl = { ...minimalAcl(0), users: new Map([[0xffff_fffe, 0]]), mask: 0 };

interface Verdict {
  found: Found;
  /**
   * - `ours`: nobody else has changed the object.
   * - `older`: the same, but the cut also took back the version on which our operations were based.
   * - `builtOn`: someone else has changed the file, after all our changes to its bytes had arrived.
   * - `theirs`: someone else has changed the file, and it may lack some of ours.
   */
  author: 'ours' | 'older' | 'builtOn' | 'theirs';
}

export class Recovery {
  readonly #context: Context;
  readonly #merger: Merger;
  #view: ServerView | undefined;

  constructor(context: Context, merger: Merger) {
    this.#context = context;
    this.#merger = merger;
  }

  get isNeeded(): boolean {
    const { header, oplog } = this.#context.store;
    return header.fields.resyncing === 1 && oplog.shipped(0, Infinity, 1).length > 0;
  }

  /** Call it whenever the resync has no more folders to list, until `isNeeded` is false. */
  async step(session: Session): Promise<void> {
    const { store, link } = this.#context;
    const view = (this.#view = this.#view?.session === session ? this.#view : new ServerView(session));
    const histories = new Histories(this.#inDoubt());
    const matcher = new Matcher(store, this.#merger, view, histories);
    if (await matcher.matchSome()) return;
    const [occupants, verdicts] = [await matcher.occupants(), await this.#judgeAll(view)];
    if (!session.isOpen) throw new Offline(link);
    this.#view = undefined;
    store.transaction(() => this.#rewriteOplog(histories, occupants, verdicts));
  }

  #inDoubt(): OplogRow[] {
    return this.#context.store.oplog.shipped(0, Infinity).sort((one, other) => one.id - other.id);
  }

  /** Resolves to a verdict, by ino, for each object of an operation in doubt that the server has. */
  async #judgeAll(view: ServerView): Promise<Map<number, Verdict>> {
    const { store } = this.#context;
    const changing = this.#inDoubt().filter(({ operation }) => !changesNothing(operation));
    const inos = [...new Set(changing.flatMap(({ operation }) => subjectsOf(operation)))];
    const verdicts = new Map<number, Verdict>();
    await forEachAtOnce(inos.reverse(), OBJECTS_AT_ONCE, async (ino) => {
      const { id } = store.nodes.get(ino);
      const found = id === 0 ? undefined : await view.stat(id);
      if (found) verdicts.set(ino, { found, author: await authorOf(found, new Authorship(store, view, ino)) });
    });
    return verdicts;
  }

  #rewriteOplog(histories: Histories, occupants: Map<string, Found>, verdicts: Map<number, Verdict>): void {
    const { store, log, clock } = this.#context;
    const { nodes, oplog, header } = store;
    const inDoubt = this.#inDoubt();
    const namesOf = new Map<number, Set<string>>();
    for (const [ref, found] of occupants)
      namesOf.set(idOf(found), (namesOf.get(idOf(found)) ?? new Set<string>()).add(ref));
    const isDone = histories.decide(
      (ino) => ({ exists: nodes.get(ino).id !== 0, names: namesOf.get(nodes.get(ino).id) ?? new Set() }),
      ({ sequence }) => (sequence as number) <= header.fields.acknowledgedBeforeResync,
    );
    this.#restoreBaseModes(inDoubt, verdicts);
    this.#restoreBaseAcls(inDoubt, verdicts);
    oplog.unshipAll();
    const dropped = inDoubt.filter((row) => !this.#keepWhatIsLeft(row, isDone, verdicts));
    const edited = dropped.flatMap(({ operation }) => (changesContent(operation) ? subjectsOf(operation) : []));
    for (const ino of new Set(edited)) this.#chooseBase(nodes.get(ino), verdicts.get(ino));
    for (const row of dropped) oplog.cancel(row);
    for (const [ino, verdict] of verdicts) this.#adoptVersion(nodes.get(ino), verdict);
    store.replaced.dropAll();
    correctFutureTimes(store, new Set(inDoubt.flatMap(({ operation }) => subjectsOf(operation))), clock);
    this.#recheckSkipped(inDoubt);
    log.info({ inDoubt: inDoubt.length, sentAgain: inDoubt.length - dropped.length }, 'recovered');
  }

  /** For a file whose edits in doubt are about to leave the oplog: decides whether its base has them. */
  #chooseBase(node: CachedNode, verdict: Verdict | undefined): void {
    const { store, kernel } = this.#context;
    const { ino, liveness } = node;
    // The controller refuses the edits of a rewound file until its base has been confirmed.
    const wasRefused = liveness === 'unlinked' && isRewound(node) && verdict?.author === 'theirs' && !kernel.holds(ino);
    if (wasRefused) store.originals.keep(node, WHOLE_FILE);
    else store.originals.drop(ino);
    if (wasRefused || (liveness === 'unlinked' && verdict?.author === 'ours')) store.disownContent(ino);
  }

  /** A mode that the cut has brought back must not pass for another's change, when our own is merged with it. */
  #restoreBaseModes(inDoubt: OplogRow[], verdicts: Map<number, Verdict>): void {
    const { nodes } = this.#context.store;
    for (const { operation } of inDoubt) {
      if (operation.kind !== 'change' || operation.changes.mode === undefined) continue;
      const attributes = verdicts.get(operation.node)?.found.state.attributes;
      if (attributes && attributes.ctime <= lastToldCtimeOf(nodes.get(operation.node)))
        nodes.update(operation.node, { baseMode: attributes.mode });
    }
  }

  /** The same for ACLs. If someone has edited the file since, nothing tells whether they have also changed its ACL. */
  #restoreBaseAcls(inDoubt: OplogRow[], verdicts: Map<number, Verdict>): void {
    const { store } = this.#context;
    for (const { operation } of inDoubt) {
      if (operation.kind !== 'setXattr' || !isAclName(operation.name)) continue;
      const [{ ino, serverCtime, metadata }, { name }] = [store.nodes.get(operation.node), operation];
      const verdict = verdicts.get(ino);
      if (!verdict) continue;
      const { state } = verdict.found;
      if (state.attributes.ctime <= serverCtime) setBaseAcl(store, ino, name, aclOf(state, name));
      else if (verdict.author !== 'ours' && !hasBaseAcl(metadata, name)) setBaseAcl(store, ino, name, UNKNOWN_ACL);
    }
  }

  /** Rewrites the operation to the part of it that the server lacks. Returns false if no part is left. */
  #keepWhatIsLeft(
    row: OplogRow,
    isDone: (ino: number, row: OplogRow) => boolean,
    verdicts: Map<number, Verdict>,
  ): boolean {
    const { nodes, oplog } = this.#context.store;
    const { operation } = row;
    if (!('node' in operation) || operation.kind === 'recheckNode') return true;
    const node = nodes.get(operation.node);
    const verdict = verdicts.get(node.ino);
    if (entriesOf(operation).length === 0)
      return node.liveness !== 'unlinked' && (verdict?.author !== 'builtOn' || this.#keepOnlyAttributes(row));
    if (!isDone(node.ino, row)) {
      // The cache may still hold entries that others had put into a folder that the cut took back.
      if (operation.kind === 'create') nodes.update(node.ino, { ...NOT_ON_SERVER, stale: isFolder(modeOf(node)) });
      return true;
    }
    if (operation.kind === 'rename' && operation.replaced && !isDone(operation.replaced, row)) {
      const { replaced, toFolder, toName } = operation;
      // The target is removed outright only if what was to replace it has been removed here as well.
      if (node.liveness === 'unlinked')
        oplog.rewrite(row, { kind: 'remove', node: replaced, folder: toFolder, name: toName });
      return true;
    }
    const changes =
      operation.kind === 'create' && node.liveness === 'alive' && verdict && unfinishedParts(operation, verdict);
    if (changes) oplog.rewrite(row, { kind: 'change', node: node.ino, changes });
    return Boolean(changes);
  }

  /** Takes the change of content out of an operation. Returns false if nothing else is in it. */
  #keepOnlyAttributes(row: OplogRow): boolean {
    const { operation } = row;
    if (operation.kind !== 'change') return !changesContent(operation);
    // The times stay as the later change has left them.
    const { mode, uid, gid } = operation.changes;
    this.#context.store.oplog.rewrite(row, { ...operation, changes: { mode, uid, gid } });
    return (mode ?? uid ?? gid) !== undefined;
  }

  /** With the server's data version, the node's operations pass the check for conflicts. Without it, they fail. */
  #adoptVersion(node: CachedNode, { found: { state }, author }: Verdict): void {
    if (!isFile(modeOf(node)) || node.id === 0) return;
    const lostBase = { start: state.attributes.size, end: requiredServerSize(this.#context.store, node) };
    const isOurs = author === 'older' ? this.#resendWhole(node) : author === 'ours' && this.#resend(node, lostBase);
    const changes = isOurs
      ? {
          dataVersion: state.dataVersion,
          foreignVersion: state.foreignVersion,
          ...serverFieldsOf(state),
        }
      : { dataVersion: UNKNOWN_VERSION, foreignVersion: UNKNOWN_VERSION };
    this.#context.store.nodes.update(node.ino, changes);
    // Our own file may hold any mix of the originals and of what replaced them. Another can still be proven to be the base.
    if (isOurs) this.#context.store.originals.drop(node.ino);
  }

  /** Appends writes for cached bytes that the server has lost. Returns false, and appends none, unless all are cached. */
  #resend({ ino, metadata }: CachedNode, range: Range): boolean {
    const { extents, oplog } = this.#context.store;
    if (range.start >= range.end) return true;
    if (extents.gaps(ino, range).length > 0) return false;
    const time = metadata.attributes.mtime;
    for (const { start, end } of alignedPieces(range, WRITE_WINDOW_BYTES)) {
      const id = oplog.append({ kind: 'write', node: ino, offset: start, length: end - start, time });
      for (const extent of extents.overlapping(ino, { start, end })) extents.assign(ino, extent, id);
    }
    return true;
  }

  #resendWhole(node: CachedNode): boolean {
    const { oplog } = this.#context.store;
    const { size, mtime } = node.metadata.attributes;
    const isEdited = node.liveness === 'alive' && oplog.ofNode(node.ino).some((row) => changesContent(row.operation));
    if (!isEdited) return true;
    if (!this.#resend(node, { start: 0, end: size })) return false;
    oplog.append({ kind: 'change', node: node.ino, changes: { size, mtime } });
    return true;
  }

  /** Records of what the operations name were skipped, and the controller repeats them only for those shipped again. */
  #recheckSkipped(inDoubt: OplogRow[]): void {
    const { nodes, oplog } = this.#context.store;
    for (const entry of inDoubt.flatMap(({ operation }) => entriesOf(operation))) {
      if (nodes.get(entry.folder).id !== 0 && !oplog.index.namesEntry(entry))
        oplog.append({ kind: 'recheckEntry', ...entry });
    }
    for (const ino of new Set(inDoubt.flatMap(({ operation }) => nodesOf(operation)))) {
      if (nodes.get(ino).id !== 0 && !oplog.index.countOnNode(ino)) oplog.append({ kind: 'recheckNode', node: ino });
    }
  }
}

async function authorOf(found: Found, authorship: Authorship): Promise<Verdict['author']> {
  if (!isFile(found.state.attributes.mode)) return 'ours';
  if (authorship.predatesBase(found)) return 'older';
  if (await authorship.isOurs(found)) return 'ours';
  return (await authorship.holdsOurWrites(found)) ? 'builtOn' : 'theirs';
}

/** A creation takes several calls, and the cut may have come before the owner, the mode or the time was set. */
function unfinishedParts(
  { what, time }: OperationOf<'create'>,
  { found, author }: Verdict,
): AttributeChanges | undefined {
  const { mode, uid, gid, size, atime, mtime, ctime } = found.state.attributes;
  // The time is set last. Until then the file has the kernel's time, and nothing has been written.
  if (author !== 'ours' || isSymlink(mode) || mtime !== ctime || (isFile(mode) && size > 0)) return undefined;
  const ifOther = (wanted: number | undefined, actual: number): number | undefined =>
    wanted === actual ? undefined : wanted;
  const changes = {
    // What an inherited ACL has taken from the mode is not for the umask's sake, and stays so.
    mode: ifOther(
      what.mode & PERMISSION_BITS & (hasAccessAcl(found.state) ? mode | ~0o777 : ~0),
      mode & PERMISSION_BITS,
    ),
    uid: ifOther(what.uid, uid),
    gid: ifOther(what.gid, gid),
  };
  if (!isFolder(mode)) return { ...changes, mtime: time };
  return atime !== time && Object.values(changes).some((value) => value !== undefined) ? changes : undefined;
}

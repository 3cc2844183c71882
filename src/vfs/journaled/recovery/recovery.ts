/**
 * Ends a resync for the operations in doubt: those that were shipped, and of which the server may have all, some or
 * none, as after a power cut there or in a copy of the cache. It compares them with what the server holds and rewrites
 * the log, so that sending it leads to what they would have led to. Names that are right are left alone, bytes are
 * written again, and a file that someone else has changed meets the usual check for conflicts.
 */
import { type AttributeChanges, isFile, isFolder, isSymlink, PERMISSION_BITS } from '../../../base/attributes.js';
import { alignedPieces } from '../../../base/bytes.js';
import { changesNothing, nodesOf, type OperationOf, entriesOf, subjectsOf } from '../../../journal/operations.js';
import { idOf } from '../../../journal/records.js';
import type { Session } from '../../../remote/session.js';
import { type CachedNode, modeOf, NOT_ON_SERVER } from '../../../store/nodes.js';
import type { OplogRow } from '../../../store/oplog.js';
import { WRITE_WINDOW_BYTES } from '../write/coalescing.js';
import { type Context, Offline } from '../../cache/context.js';
import { type Merger, serverTimesOf, UNKNOWN_VERSION } from '../../cache/merger.js';
import { Authorship } from './authorship.js';
import { baseBytesOf } from '../../cache/base-bytes.js';
import { Histories } from './histories.js';
import { Matcher } from './matcher.js';
import { type Found, ServerView } from './server-view.js';

const OBJECTS_AT_ONCE = 32;

interface Verdict {
  found: Found;
  /** `builtOn` means that someone else has changed the file, and all our writes are in it. */
  author: 'ours' | 'theirs' | 'builtOn';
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

  /** Call it whenever the resync has no more folders to list, for as long as it `isNeeded`. */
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

  /** For each object in doubt that the server has. */
  async #judgeAll(view: ServerView): Promise<Map<number, Verdict>> {
    const { store } = this.#context;
    const changing = this.#inDoubt().filter(({ operation }) => !changesNothing(operation));
    const inos = [...new Set(changing.flatMap(({ operation }) => subjectsOf(operation)))];
    const verdicts = new Map<number, Verdict>();
    const judgeRest = async (): Promise<void> => {
      for (let ino = inos.pop(); ino !== undefined; ino = inos.pop()) {
        const { id } = store.nodes.get(ino);
        const found = id === 0 ? undefined : await view.stat(id);
        if (found) verdicts.set(ino, { found, author: await authorOf(found, new Authorship(store, view, ino)) });
      }
    };
    const ends = await Promise.allSettled(Array.from({ length: OBJECTS_AT_ONCE }, judgeRest));
    for (const end of ends) if (end.status === 'rejected') throw end.reason;
    return verdicts;
  }

  #rewriteOplog(histories: Histories, occupants: Map<string, Found>, verdicts: Map<number, Verdict>): void {
    const { store, log: logger } = this.#context;
    const { nodes, oplog, header } = store;
    const inDoubt = this.#inDoubt();
    const namesOf = new Map<number, Set<string>>();
    for (const [ref, found] of occupants)
      namesOf.set(idOf(found), (namesOf.get(idOf(found)) ?? new Set<string>()).add(ref));
    const isDone = histories.decide(
      (ino) => ({ exists: nodes.get(ino).id !== 0, names: namesOf.get(nodes.get(ino).id) ?? new Set() }),
      ({ sequence }) => (sequence as number) <= header.fields.acknowledgedBeforeResync,
    );
    oplog.unshipAll();
    const dropped = inDoubt.filter((row) => !this.#keepWhatIsLeft(row, isDone, verdicts));
    for (const row of dropped) oplog.cancel(row);
    for (const [ino, verdict] of verdicts) this.#adoptVersion(nodes.get(ino), verdict);
    this.#recheckSkipped(inDoubt);
    logger.info({ inDoubt: inDoubt.length, sentAgain: inDoubt.length - dropped.length }, 'recovered');
  }

  /** Returns false if nothing is left to do of the operation. */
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
    if (entriesOf(operation).length === 0) return node.liveness !== 'unlinked' && verdict?.author !== 'builtOn';
    if (!isDone(node.ino, row)) {
      // A folder may still hold names that others had put into the one that was lost.
      if (operation.kind === 'create') nodes.update(node.ino, { ...NOT_ON_SERVER, stale: isFolder(modeOf(node)) });
      return true;
    }
    if (operation.kind === 'rename' && operation.replaced && !isDone(operation.replaced, row)) {
      const { replaced, toFolder, toName } = operation;
      oplog.rewrite(row, { kind: 'remove', node: replaced, folder: toFolder, name: toName });
      return true;
    }
    const changes =
      operation.kind === 'create' && node.liveness === 'alive' && verdict && unfinishedParts(operation, verdict);
    if (changes) oplog.rewrite(row, { kind: 'change', node: node.ino, changes });
    return Boolean(changes);
  }

  /** With the server's epoch, the node's operations pass the check for conflicts. Without, they fail it. */
  #adoptVersion(node: CachedNode, { found: { state }, author }: Verdict): void {
    if (!isFile(modeOf(node)) || node.id === 0) return;
    const isOurs = author === 'ours' && this.#mendBase(node, state.attributes.size);
    const changes = isOurs
      ? {
          dataVersion: state.dataVersion,
          foreignVersion: state.foreignVersion,
          backingId: state.backingId,
          ...serverTimesOf(state),
        }
      : { dataVersion: UNKNOWN_VERSION, foreignVersion: UNKNOWN_VERSION };
    this.#context.store.nodes.update(node.ino, changes);
  }

  /** The cut may have taken back what others wrote before us. Returns false if that would leave a hole in the file. */
  #mendBase(node: CachedNode, serversBytes: number): boolean {
    const { store } = this.#context;
    const missing = { start: serversBytes, end: baseBytesOf(store, node) };
    if (missing.start >= missing.end) return true;
    if (store.extents.gaps(node.ino, missing).length > 0) return false;
    const time = node.metadata.attributes.mtime;
    for (const { start, end } of alignedPieces(missing, WRITE_WINDOW_BYTES)) {
      const id = store.oplog.append({ kind: 'write', node: node.ino, offset: start, length: end - start, time });
      for (const extent of store.extents.overlapping(node.ino, { start, end }))
        store.extents.assign(node.ino, extent, id);
    }
    return true;
  }

  /** News of what the operations name was passed over, and only those that are sent again will bring it back. */
  #recheckSkipped(inDoubt: OplogRow[]): void {
    const { nodes, oplog } = this.#context.store;
    for (const entry of inDoubt.flatMap(({ operation }) => entriesOf(operation))) {
      if (nodes.get(entry.folder).id !== 0 && !oplog.index.onEntry(entry))
        oplog.append({ kind: 'recheckEntry', ...entry });
    }
    for (const ino of new Set(inDoubt.flatMap(({ operation }) => nodesOf(operation)))) {
      if (nodes.get(ino).id !== 0 && !oplog.index.onNode(ino)) oplog.append({ kind: 'recheckNode', node: ino });
    }
  }
}

async function authorOf(found: Found, authorship: Authorship): Promise<Verdict['author']> {
  if (!isFile(found.state.attributes.mode) || (await authorship.isOurs(found))) return 'ours';
  return (await authorship.holdsOurWrites(found)) ? 'builtOn' : 'theirs';
}

/** A creation takes several calls, and the cut may have come before the owner, the mode or the time was set. */
function unfinishedParts(
  { what, time }: OperationOf<'create'>,
  { found, author }: Verdict,
): AttributeChanges | undefined {
  const { mode, uid, gid, size, atime, mtime, ctime } = found.state.attributes;
  // The time is set last. Until then the kernel's own stands, and nothing has been written.
  if (author !== 'ours' || isSymlink(mode) || mtime !== ctime || (isFile(mode) && size > 0)) return undefined;
  const ifOther = (wanted: number | undefined, actual: number): number | undefined =>
    wanted === actual ? undefined : wanted;
  const changes = {
    mode: ifOther(what.mode & PERMISSION_BITS, mode & PERMISSION_BITS),
    uid: ifOther(what.uid, uid),
    gid: ifOther(what.gid, gid),
  };
  if (!isFolder(mode)) return { ...changes, mtime: time };
  return atime !== time && Object.values(changes).some((value) => value !== undefined) ? changes : undefined;
}

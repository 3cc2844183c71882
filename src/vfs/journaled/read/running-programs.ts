/**
 * Keeps a running program from mixing its code with that of another build, when its file is overwritten in place. A local
 * disk would refuse the writer with ETXTBSY. Here the overwrite is turned into a replacement: the program keeps its node
 * and the bytes that are cached, and the names go to a new node. A part that is not cached is then an error.
 */
import { isFile } from '../../../base/attributes.js';
import { alignedPieces } from '../../../base/bytes.js';
import { Signal } from '../../../base/waiting.js';
import { MAX_PAYLOAD_BYTES } from '../../../journal/control-tree.js';
import { changesContent, type Entry } from '../../../journal/operations.js';
import { idOf, type ObjectRecord, type ObjectState } from '../../../journal/records.js';
import type { Session } from '../../../remote/session.js';
import { WHOLE_FILE } from '../../../store/extents.js';
import { type CachedNode, sizeOf } from '../../../store/nodes.js';
import { ignoreDefinitive } from '../../../base/errors.js';
import type { Context } from '../../cache/context.js';
import type { Uses } from '../../cache/file-uses.js';
import type { Merger } from '../../cache/merger.js';
import { compareWithServer } from './comparison.js';

/** The search can wait for a page fault that waits for the very answer that is being held up. */
const SEARCH_LIMIT_MS = 2000;

/** A record, and the entry that it came with. */
interface Report {
  record: ObjectRecord;
  entry?: Entry | undefined;
}

const isUntouched = (node: CachedNode, { backingId, attributes }: ObjectState): boolean =>
  node.backingId === backingId && node.serverCtime === attributes.ctime;

export class RunningPrograms {
  constructor(
    private readonly context: Context,
    private readonly merger: Merger,
  ) {}

  /** Call it before the records are merged, and wait if it returns a promise. */
  protectFrom(records: ObjectRecord[], session: Session): Promise<void> | undefined {
    if (!this.context.uses.hasPrograms) return undefined;
    const changing = records.flatMap((outer) => {
      const folder = outer.entries && this.merger.nodeFor(outer)?.ino;
      const inner = (outer.entries ?? []).flatMap(({ name, object }) =>
        object ? { record: object, entry: folder === undefined ? undefined : { folder, name } } : [],
      );
      return [{ record: outer }, ...inner].filter((report) => this.#programChangedBy(report));
    });
    return changing.length > 0 ? this.#protect(changing, session) : undefined;
  }

  #programChangedBy({ record, entry }: Report): CachedNode | undefined {
    const { store, uses } = this.context;
    const { state } = record;
    const node = state && isFile(state.attributes.mode) ? this.merger.nodeFor(record, entry) : undefined;
    if (!state || !node || !uses.headerOf(node.ino) || node.liveness !== 'alive') return undefined;
    // If both sides have written, the node keeps our bytes as a conflict copy.
    if (store.oplog.ofNode(node.ino).some(({ operation }) => changesContent(operation))) return undefined;
    // The versions from before a resync cannot be compared.
    if (node.id === 0) return isUntouched(node, state) ? undefined : node;
    return state.version > node.version && state.dataVersion !== node.dataVersion ? node : undefined;
  }

  async #protect(reports: Report[], session: Session): Promise<void> {
    const { store, uses } = this.context;
    const found = await this.#findUses();
    for (const report of reports) {
      const node = session.isOpen ? this.#programChangedBy(report) : undefined;
      if (!node || (found && found.get(node.ino) !== 'running')) continue;
      const isSame = await this.#hasSameBytes(node, report.record, session).catch(ignoreDefinitive);
      if (isSame || !session.isOpen || this.#programChangedBy(report)?.ino !== node.ino) continue;
      uses.noteOverwritten(node.ino);
      store.transaction(() => this.merger.setAsideIfOverwritten(store.nodes.get(node.ino)));
    }
  }

  /** Resolves to undefined if that takes too long. Every program then counts as running. */
  async #findUses(): Promise<Uses | undefined> {
    const ended = new Signal();
    let uses: Uses | undefined;
    void this.context.uses.find()?.then((found) => {
      uses = found;
      ended.notify();
    });
    await ended.nextWithin(this.context.clock, SEARCH_LIMIT_MS);
    return uses;
  }

  /** A `touch` changes the data version too, and must not cost the program its uncached parts. */
  async #hasSameBytes(node: CachedNode, record: ObjectRecord, session: Session): Promise<boolean> {
    const { store, uses } = this.context;
    const { state, history } = record;
    const wasWritten = node.id !== 0 && history?.ranges.some(({ version }) => version > node.dataVersion);
    if (state?.attributes.size !== sizeOf(node) || wasWritten || !store.header.can('deltas')) return false;
    const matches = async (offset: number, bytes: Buffer | undefined): Promise<boolean> =>
      !bytes || (await compareWithServer(session, idOf(record), offset, bytes)).isSame;
    if (!(await matches(0, uses.headerOf(node.ino)))) return false;
    const whole = { start: 0, end: sizeOf(node) };
    const cached = store.extents.gaps(node.ino, whole, store.extents.gaps(node.ino, WHOLE_FILE));
    const pieces = cached.flatMap((range) => [...alignedPieces(range, MAX_PAYLOAD_BYTES)]);
    const verdicts: Promise<boolean>[] = [];
    for (const [index, piece] of pieces.entries()) {
      if (index >= 16 && !(await verdicts[index - 16])) return false;
      verdicts.push(matches(piece.start, store.extents.readWhole(node.ino, piece)).catch(() => false));
    }
    return (await Promise.all(verdicts)).every(Boolean);
  }
}

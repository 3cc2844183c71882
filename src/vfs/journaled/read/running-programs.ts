/**
 * Keeps a running program from mixing its code with that of another build, when its file is overwritten in place. A local
 * disk would refuse the writer with ETXTBSY. Here the overwrite is turned into a replacement: the program keeps its node
 * and the bytes that are cached, and the names go to a new node. A part that is not cached is then an error.
 */
import { alignedPieces } from '../../../base/bytes.js';
import { Signal } from '../../../base/waiting.js';
import { MAX_PAYLOAD_BYTES } from '../../../journal/control-tree.js';
import { idOf, type ObjectRecord } from '../../../journal/records.js';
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

export class RunningPrograms {
  constructor(
    private readonly context: Context,
    private readonly merger: Merger,
  ) {}

  /** Call it before the records are merged, and wait if it returns a promise. */
  protectFrom(records: ObjectRecord[], session: Session): Promise<void> | undefined {
    if (!this.context.uses.hasPrograms) return undefined;
    const all = records.flatMap((outer) => [outer, ...(outer.entries ?? []).flatMap(({ object }) => object ?? [])]);
    const changing = all.filter((record) => this.#programChangedBy(record));
    return changing.length > 0 ? this.#protect(changing, session) : undefined;
  }

  #programChangedBy(record: ObjectRecord): CachedNode | undefined {
    const { store, uses } = this.context;
    const { state } = record;
    const node = state && store.nodes.withId(idOf(record));
    if (!node || !uses.headerOf(node.ino) || node.liveness !== 'alive' || store.isNeeded(node.ino)) return undefined;
    return state.version > node.version && state.dataVersion !== node.dataVersion ? node : undefined;
  }

  async #protect(records: ObjectRecord[], session: Session): Promise<void> {
    const uses = await this.#findUses();
    for (const record of records) {
      const node = session.isOpen ? this.#programChangedBy(record) : undefined;
      if (!node || (uses && uses.get(node.ino) !== 'running')) continue;
      const isSame = await this.#hasSameBytes(node, record, session).catch(ignoreDefinitive);
      if (!isSame && session.isOpen && this.#programChangedBy(record)?.ino === node.ino)
        this.context.store.transaction(() => this.#setAside(node.ino));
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
  async #hasSameBytes(node: CachedNode, { state, history }: ObjectRecord, session: Session): Promise<boolean> {
    const { store, uses } = this.context;
    const wasWritten = history?.ranges.some(({ version }) => version > node.dataVersion);
    if (state?.attributes.size !== sizeOf(node) || wasWritten || !store.header.can('deltas')) return false;
    const matches = async (offset: number, bytes: Buffer | undefined): Promise<boolean> =>
      !bytes || (await compareWithServer(session, node.id, offset, bytes)).isSame;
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

  #setAside(ino: number): void {
    const { nodes, entries } = this.context.store;
    const old = nodes.get(ino);
    nodes.update(ino, { id: 0, backingId: '' });
    const heir = nodes.add({
      ...old,
      ino: nodes.newIno(),
      pinned: false,
      isBasisOriginal: false,
    });
    for (const entry of entries.entriesOf(ino)) this.merger.setEntry(entry, heir.ino);
    this.merger.lose(nodes.get(ino));
  }
}

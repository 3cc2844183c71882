/**
 * Has the controller copy between two files where the cache lacks the bytes, so that they do not cross the link. Cached
 * bytes are left to the kernel's reads and writes: that works offline, keeps the copy cached, and ships as a delta.
 */
import { isFile, privilegeBits } from '../../../base/attributes.js';
import { KiB, malformed } from '../../../base/bytes.js';
import { hasCode } from '../../../base/errors.js';
import { decode, u53 } from '../../../base/layout.js';
import { MAX_COPY_BYTES } from '../../../journal/queries.js';
import type { Session } from '../../../remote/session.js';
import { modeOf, sizeOf } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import type { Merger } from '../../cache/merger.js';
import type { Permissions } from '../../cache/permissions.js';
import { type Caller, checkStillWanted, type FilePosition } from '../../filesystem.js';
import type { Queries } from '../read/queries.js';
import type { Writeback } from './writeback.js';

/** Less is fetched sooner than the server's disk is waited for. */
const MIN_MISSING_BYTES = 128 * KiB;

interface Dependencies {
  queries: Queries;
  merger: Merger;
  permissions: Permissions;
  writeback: Writeback;
}

export class ServerCopies {
  readonly #context: Context;
  readonly #parts: Dependencies;

  constructor(context: Context, parts: Dependencies) {
    this.#context = context;
    this.#parts = parts;
  }

  /** Resolves to the number of bytes copied, which is 0 if the caller must copy them itself. */
  async copy(from: FilePosition, to: FilePosition, length: number, caller: Caller): Promise<number> {
    const { store, link } = this.#context;
    const { session } = link;
    if (!session || !store.header.can('copies') || from.ino === to.ino) return 0;
    // A pinned copy would have to be fetched anyway, and could not be read offline until then.
    if (store.nodes.get(to.ino).pinned || !this.#isWorthIt(from, length)) return 0;
    for (const { ino } of [from, to]) await this.#untilShipped(session, ino);
    const [source, target] = [store.nodes.get(from.ino), store.nodes.get(to.ino)];
    const isSettled = [source, target].every(({ ino, id }) => id !== 0 && !store.oplog.index.countOnNode(ino));
    const isPlain = target.liveness === 'alive' && isFile(modeOf(target)) && !privilegeBits(modeOf(target));
    if (link.session !== session || !isSettled || !isPlain || source.liveness !== 'alive') return 0;
    this.#parts.permissions.checkMayWrite(target.metadata);
    checkStillWanted(caller);
    const query = {
      kind: 'copy',
      dataVersion: target.dataVersion,
      offset: to.offset,
      sourceId: source.id,
      sourceOffset: from.offset,
      length: Math.min(length, MAX_COPY_BYTES),
    } as const;
    const copying = this.#parts.queries.ask(to.ino, query, 0, ({ record, data }) => {
      const count = decode(u53, data);
      if (count > query.length) throw malformed('more was copied than was asked for');
      store.transaction(() => this.#parts.merger.object(record));
      return count;
    });
    return copying.catch((error: unknown) => (hasCode(error, 'ESTALE') ? 0 : Promise.reject(error as Error)));
  }

  #isWorthIt({ ino, offset }: FilePosition, length: number): boolean {
    const { nodes, extents } = this.#context.store;
    const end = Math.min(offset + length, sizeOf(nodes.get(ino)));
    const gaps = end - offset < MIN_MISSING_BYTES ? [] : extents.gaps(ino, { start: offset, end });
    return gaps.reduce((sum, gap) => sum + gap.end - gap.start, 0) >= MIN_MISSING_BYTES;
  }

  /** Waits for the operations that the file has now, unless they are blocked. */
  #untilShipped(session: Session, ino: number): Promise<void> {
    const { store, link } = this.#context;
    const { writeback } = this.#parts;
    const last = store.oplog.lastOfNode(ino);
    if (last) writeback.ship();
    return link.changed.until(
      () => !last || !store.oplog.get(last.id) || link.session !== session || writeback.errnoOfNode(ino) !== undefined,
    );
  }
}

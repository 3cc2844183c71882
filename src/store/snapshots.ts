/**
 * The snapshot of a pinned file: its last whole version, kept from when the server changes the file until the new
 * version is whole, so that the file can be read if the link goes down in between.
 *
 * A snapshot has extents only where the file's own have been outdated since. Everywhere else below its size, the file's
 * own bytes are the snapshot's too. So whatever else changes those bytes must release the snapshot.
 */
import type { Attributes } from '../base/attributes.js';
import type { Range } from '../base/bytes.js';
import type { Database, Statement } from '../base/database.js';
import { i64, struct, u53 } from '../base/layout.js';
import { seal, unseal } from './damage.js';
import { type Extents, WHOLE_FILE } from './extents.js';
import { type CachedNode, sizeOf } from './nodes.js';
import { basisOf, draftOf, snapshotOf } from './owners.js';

const bodyLayout = struct({ size: u53, blocks: u53, mtime: i64 });
export type Snapshot = Pick<Attributes, 'size' | 'blocks' | 'mtime'>;

const upTo = ({ size }: Snapshot): Range => ({ start: 0, end: size });

export class Snapshots {
  readonly #extents: Extents;
  readonly #get: Statement<Buffer>;
  readonly #set: Statement;
  readonly #remove: Statement;
  #inos = new Set<number>();
  #drafts = new Set<number>();

  constructor(database: Database, extents: Extents) {
    this.#extents = extents;
    this.#get = database.prepareColumn('SELECT body FROM snapshots WHERE ino = ?');
    this.#set = database.prepare('REPLACE INTO snapshots VALUES (?, ?)');
    this.#remove = database.prepare('DELETE FROM snapshots WHERE ino = ?');
    const inos = database.prepareColumn<number>('SELECT ino FROM snapshots');
    const load = (): void => {
      this.#inos = new Set(inos.all());
      this.#drafts = new Set(extents.filesIn(draftOf));
    };
    load();
    database.onRollback(load);
  }

  /** The files that have a snapshot. */
  get inos(): ReadonlySet<number> {
    return this.#inos;
  }

  /** Call it before outdated ranges are cut from the file. `node` is the file as it was when they were current. */
  preserve(node: CachedNode, ranges: Range[]): void {
    const { ino } = node;
    // A file that has been emptied is whole, but most likely in the middle of being rewritten.
    const keepsOlder = sizeOf(node) === 0 && this.#inos.has(ino);
    if (!keepsOlder && this.#extents.holdsAll(ino, upTo(node.metadata.attributes))) {
      this.release(ino, sizeOf(node));
      this.#save(ino, node.metadata.attributes);
    }
    const size = this.#find(ino)?.size ?? 0;
    for (const { start, end } of ranges) {
      const range = { start, end: Math.min(end, size) };
      this.#fill(snapshotOf(ino), range, [ino]);
      if (!this.#extents.holdsAll(snapshotOf(ino), range)) return this.release(ino);
    }
  }

  lastWholeOf({ ino, metadata: { attributes } }: CachedNode): Snapshot | undefined {
    return this.#extents.holdsAll(ino, upTo(attributes)) ? attributes : this.#findWhole(ino);
  }

  /** Makes the last whole version of a file that has been replaced, if any, the snapshot of the one in its place. */
  inherit(heir: number, former: CachedNode, mustCopy: boolean): void {
    const snapshot = this.lastWholeOf(former);
    const isWhole = snapshot === former.metadata.attributes;
    if (!snapshot) return;
    this.#fill(
      snapshotOf(heir),
      upTo(snapshot),
      isWhole ? [former.ino] : [snapshotOf(former.ino), former.ino],
      mustCopy,
    );
    this.#save(heir, snapshot);
    if (!this.#extents.holdsAll(snapshotOf(heir), upTo(snapshot))) this.release(heir);
    if (!mustCopy) this.release(former.ino);
  }

  addToDraft(ino: number, offset: number, data: Buffer): void {
    this.#drafts.add(ino);
    this.#extents.cut(draftOf(ino), { start: offset, end: offset + data.length });
    this.#extents.fill(draftOf(ino), offset, data);
  }

  /** Makes the draft the file's snapshot, unless parts of it have been evicted or dropped. */
  finishDraft(ino: number, snapshot: Snapshot): void {
    if (this.#extents.holdsAll(draftOf(ino), upTo(snapshot))) {
      this.#extents.cut(snapshotOf(ino), WHOLE_FILE);
      this.#extents.cut(basisOf(ino), upTo(snapshot));
      this.#fill(snapshotOf(ino), upTo(snapshot), [draftOf(ino)]);
      this.#save(ino, snapshot);
    }
    this.dropDraft(ino);
  }

  /** The bytes of the draft are still good guesses, so they become the basis. */
  dropDraft(ino: number): void {
    if (this.#drafts.delete(ino)) this.#extents.move(draftOf(ino), WHOLE_FILE, basisOf(ino));
  }

  /** Puts the snapshot's bytes back into the file, and returns its attributes. Returns undefined if it has gaps. */
  restore(ino: number): Snapshot | undefined {
    const extents = this.#extents;
    const snapshot = this.#findWhole(ino);
    if (snapshot) {
      const own = extents.gaps(snapshotOf(ino), upTo(snapshot));
      for (const newer of extents.gaps(ino, WHOLE_FILE, own)) {
        extents.move(ino, newer, basisOf(ino));
        extents.cut(ino, newer);
      }
      extents.transfer(snapshotOf(ino), WHOLE_FILE, ino);
    }
    this.release(ino);
    return snapshot;
  }

  /**
   * Gives up the snapshot and any draft. Their bytes become the basis, unless the file is whole at `wholeSize` and has
   * not shrunk much. One that has may be in the middle of being rewritten.
   */
  release(ino: number, wholeSize = 0): void {
    this.dropDraft(ino);
    const snapshot = this.#find(ino);
    if (!snapshot) return;
    if (wholeSize < snapshot.size / 2) this.#extents.move(snapshotOf(ino), WHOLE_FILE, basisOf(ino));
    this.#extents.cut(snapshotOf(ino), WHOLE_FILE);
    this.#remove.run(ino);
    this.#inos.delete(ino);
  }

  #find(ino: number): Snapshot | undefined {
    return this.#inos.has(ino) ? unseal(bodyLayout, this.#get.get(ino) as Buffer) : undefined;
  }

  #findWhole(ino: number): Snapshot | undefined {
    const snapshot = this.#find(ino);
    const own = snapshot && this.#extents.gaps(snapshotOf(ino), upTo(snapshot));
    return own?.every((range) => this.#extents.holdsAll(ino, range)) ? snapshot : undefined;
  }

  /** Fills the owner's gaps in the range from each source in turn. */
  #fill(owner: number, range: Range, sources: number[], mustCopy = false): void {
    for (const source of sources)
      for (const gap of this.#extents.gaps(owner, range)) this.#extents.transfer(source, gap, owner, mustCopy);
  }

  #save(ino: number, { size, blocks, mtime }: Snapshot): void {
    this.#set.run(ino, seal(bodyLayout, { size, blocks, mtime }));
    this.#inos.add(ino);
  }
}

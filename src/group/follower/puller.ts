/**
 * Fetches the wanted files of a follower from the leader, by comparing hashes of their pieces.
 *
 * No entry is applied between a request and the storing of its answer. A piece may be newer than the follower's catalog, but
 * the entries in between end with the same bytes. So a file is right once the entry that the last answer names has been applied.
 */
import { isFile } from '../../base/attributes.js';
import { isAllZeros, MiB } from '../../base/bytes.js';
import { unless } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Located } from '../../controller/tracking/reconciler.js';
import { hashOf } from '../../journal/deltas.js';
import type { TreeFile } from '../../tree/tree.js';
import type { Channel } from '../channel.js';
import { type Piece, PIECE_BYTES, type WantedPiece } from '../messages.js';
import type { MemberState } from '../state/member-state.js';
import type { Reason } from '../state/wanted.js';
import type { Gauge } from './gauge.js';
import type { Mirror } from './mirror.js';
import { writeSparsely, zeroRange } from './zeros.js';

const PER_REQUEST = { files: 256, bytes: 4 * MiB };
const ORDER: Reason[] = ['wrong', 'owed', 'unsure'];

/** One comparison of a file, from its start to its end. */
interface Pass {
  offset: number;
  /** The copy's ctime when it was last looked at. */
  ctime?: bigint | undefined;
  /** The entry that the last answer named. */
  index: number;
  outcome?: 'equal' | 'gone' | 'unreadable';
  /** The file has been wanted again since the pass began, and is owed from this entry on, or from none if it is 0. */
  again?: number;
}

/** A request, with what the follower has there. */
type Asked = WantedPiece & { isZeros: boolean };

export class Puller {
  readonly #state: MemberState;
  readonly #mirror: Mirror;
  readonly #gauge: Gauge;
  readonly #log: Log;
  readonly #running = new Map<number, Pass>();
  /** Passes that have ended, and wait for their bytes to be on disk. */
  readonly #ended = new Map<number, Pass>();
  /** By reason: the last id that a pass has begun for. */
  #cursors = new Map<Reason, number>();
  #hasWarnedOfRoom = false;

  constructor(state: MemberState, mirror: Mirror, gauge: Gauge, log: Log) {
    [this.#state, this.#mirror, this.#gauge, this.#log] = [state, mirror, gauge, log];
    state.wanted.onAdded((id, since) => {
      const pass = this.#running.get(id) ?? this.#ended.get(id);
      if (pass) pass.again ||= since;
      else this.#cursors.clear();
    });
  }

  get endedCount(): number {
    return this.#ended.size;
  }

  get hasWork(): boolean {
    for (const reason of ORDER) {
      for (let found = 1; found > 0 && this.#running.size < PER_REQUEST.files;) {
        const wanted = this.#state.wanted.after(reason, this.#cursors.get(reason) ?? 0, PER_REQUEST.files);
        for (const { id } of wanted) {
          this.#cursors.set(reason, id);
          if (!this.#running.has(id) && !this.#ended.has(id)) this.#running.set(id, { offset: 0, index: 0 });
        }
        found = wanted.length;
      }
    }
    return this.#running.size > 0;
  }

  /** Call it when the leader changes, since the passes hold bytes and indexes of the last one. */
  restart(): void {
    this.#running.clear();
    this.#ended.clear();
    this.#cursors.clear();
  }

  /** Makes one request. Resolves to false if every file waits for room. Only a failure of the channel leaves the follower usable. */
  async step(channel: Channel): Promise<boolean> {
    const [{ database }, running] = [this.#state, this.#running.size];
    database.begin();
    const asked = await this.#ask();
    await this.#mirror.objects.finish();
    database.commit();
    const answer = asked.length > 0 ? await channel.call('pull', asked).catch(() => undefined) : undefined;
    if (!answer) return asked.length > 0 || this.#running.size < running;
    database.begin();
    for (const [at, piece] of answer.pieces.entries()) await this.#store(asked[at] as Asked, piece, answer.index);
    await this.#mirror.objects.finish();
    database.commit();
    return true;
  }

  /** The files that are right as they are now. */
  complete(): number[] {
    const applied = this.#state.membership.applied.index;
    return [...this.#ended].filter(([, { index }]) => index <= applied).map(([id]) => id);
  }

  /** Call it, within a transaction, for files that were `complete` before the last flush began. */
  async retire(ids: number[]): Promise<void> {
    const { wanted, catalog } = this.#state;
    const unfinished: number[] = [];
    for (const id of ids) {
      const [pass, known] = [this.#ended.get(id), wanted.get(id)];
      this.#ended.delete(id);
      // A file that the leader did not find, and that still has a name, was being moved.
      if (!pass || !known || (pass.outcome === 'gone' && this.#mirror.objects.pathOf(id))) continue;
      const isNew = pass.outcome === 'unreadable' ? known.isNew : 0;
      if (pass.again === 0) wanted.set({ ...known, isNew });
      else if (pass.again !== undefined) wanted.set({ id, reason: 'owed', since: pass.again, isNew });
      else if (pass.outcome === 'unreadable') wanted.set({ id, reason: 'unreadable', since: 0, isNew });
      else wanted.remove(id);
      if (known.isNew && !isNew) await this.#mirror.placeNew(id);
      if (pass.outcome === 'gone') unfinished.push(id);
    }
    await this.#mirror.names.dropParked({});
    for (const object of unfinished.flatMap((id) => catalog.get(id) ?? [])) this.#mirror.names.letGo(object);
    await this.#mirror.objects.finish();
    this.#cursors.clear();
  }

  async #ask(): Promise<Asked[]> {
    const { catalog } = this.#state;
    const { objects } = this.#mirror;
    const asked: Asked[] = [];
    let room = PER_REQUEST.bytes;
    for (const [id, pass] of this.#running) {
      if (room <= 0 || asked.length >= PER_REQUEST.files) break;
      objects.closeSome();
      const [object, found] = [catalog.get(id), await objects.find(id)];
      if (!object || !isFile(object.metadata.attributes.mode) || !objects.pathOf(id)) {
        if (found) await objects.touch(found);
        this.#end(id, pass, object && !objects.pathOf(id) ? 'gone' : 'equal');
        continue;
      }
      if (!(await this.#hasRoomFor(object.metadata.attributes.size, found))) continue;
      if (found) await this.#checkUndisturbed(found, pass);
      else pass.offset = 0;
      const file = found && (await unless(['EACCES'], found.node.open({ read: true, asOwner: true, keepAtime: true })));
      try {
        const end = Math.max(object.metadata.attributes.size, pass.offset + 1);
        for (let offset = pass.offset; offset < end && room > 0; offset += PIECE_BYTES) {
          const data = file && (await unless(['EIO'], file.read(offset, PIECE_BYTES)));
          asked.push({ id, offset, hash: data && hashOf(data), isZeros: data !== undefined && isAllZeros(data) });
          room -= Math.min(PIECE_BYTES, end - offset);
        }
      } finally {
        file?.close();
      }
      pass.ctime = (await found?.node.stat())?.attributes.ctime;
    }
    return asked;
  }

  /** A file that need not grow is compared however full the disk is. */
  async #hasRoomFor(size: number, copy: Located | undefined): Promise<boolean> {
    const canFetch = this.#gauge.canFetch(PER_REQUEST.bytes);
    if (!this.#gauge.isShort) this.#hasWarnedOfRoom = false;
    if (canFetch || (copy && (await copy.node.stat()).attributes.size >= size)) return true;
    if (!this.#hasWarnedOfRoom)
      this.#log.warn({}, 'the disk has no room for files of the leader: add space, or delete them there');
    this.#hasWarnedOfRoom = true;
    return false;
  }

  /** Starts the pass again if someone else may have changed what it has been through. */
  async #checkUndisturbed({ id, node }: Located, pass: Pass): Promise<boolean> {
    const [object, stat] = [this.#state.catalog.get(id), await node.stat()];
    const isSame = stat.attributes.ctime === pass.ctime || (object && this.#mirror.objects.isIntact(object, stat));
    if (!isSame) pass.offset = 0;
    return isSame === true;
  }

  async #store({ id, offset, isZeros }: Asked, piece: Piece, index: number): Promise<void> {
    const { objects } = this.#mirror;
    const pass = this.#running.get(id);
    if (pass?.offset !== offset) return;
    pass.index = index;
    if (piece.kind === 'gone' || piece.kind === 'unreadable') return this.#end(id, pass, piece.kind);
    objects.closeSome();
    const existing = await objects.find(id);
    if (existing && !(await this.#checkUndisturbed(existing, pass))) return;
    const found = existing ?? (await this.#createParked(id));
    if (!found) return;
    const { size } = (await found.node.stat()).attributes;
    const end = piece.kind === 'zeros' ? piece.end : offset + PIECE_BYTES;
    const isLast = end >= piece.size;
    const change = async (work: (file: TreeFile) => Promise<void>): Promise<void> => {
      const file = await objects.openForWriting(found);
      await work(file).finally(() => file.close());
    };
    if (piece.kind === 'bytes') await change((file) => writeSparsely(file, offset, piece.data));
    const range = { start: offset, end: Math.min(end, size) };
    if (piece.kind === 'zeros' && !(await this.#holdsZeros(found, range, isZeros)))
      await change((file) => zeroRange(file, range));
    if (isLast && (await found.node.stat()).attributes.size !== piece.size)
      await change((file) => file.truncate(piece.size));
    pass.ctime = (await found.node.stat()).attributes.ctime;
    pass.offset = end;
    if (!isLast) return;
    objects.trust(id);
    this.#end(id, pass, 'equal');
  }

  /** `beginsWithZeros` is about the first piece of the range. */
  async #holdsZeros(
    { node }: Located,
    { start, end }: { start: number; end: number },
    beginsWithZeros: boolean,
  ): Promise<boolean> {
    if (start >= end) return true;
    if (!beginsWithZeros) return false;
    const file = await node.open({ read: true, asOwner: true, keepAtime: true });
    try {
      for (let at = start + PIECE_BYTES; at < end;) {
        const hole = await file.nextHole?.(at);
        if (hole && hole.start <= at) at = hole.end;
        else if (isAllZeros(await file.read(at, Math.min(PIECE_BYTES, end - at)))) at += PIECE_BYTES;
        else return false;
      }
      return true;
    } finally {
      file.close();
    }
  }

  /** Only a new file is made here. Any other has been moved or removed by someone, and a survey must find out. */
  async #createParked(id: number): Promise<Located | undefined> {
    const { objects } = this.#mirror;
    const object = this.#state.catalog.get(id);
    if (!object || !this.#state.wanted.get(id)?.isNew) return void this.#mirror.requestSurvey();
    const [root, name] = [await objects.root(), objects.parkingName(id)];
    await this.#mirror.names.clear(root, name, undefined, {});
    objects.parked.add(id);
    return (await objects.find(id)) ?? objects.create(root, name, object);
  }

  #end(id: number, pass: Pass, outcome: Pass['outcome']): void {
    this.#running.delete(id);
    this.#ended.set(id, { ...pass, outcome });
  }
}

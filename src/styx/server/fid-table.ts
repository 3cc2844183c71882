/**
 * The fids of one connection. Those in use are objects, and the others are parked (parked-fids.ts), so that a client
 * can keep millions. Parking an open fid closes its file, which is opened again if the client comes back to it.
 */
import { LRUCache } from 'lru-cache';
import { setImmediate } from 'node:timers/promises';
import { FsError, ignoreDefinitive } from '../../base/errors.js';
import { tally } from '../../base/maps.js';
import type { Name } from '../../base/names.js';
import { NOFID } from '../constants.js';
import type { Attachment, Fid } from './fid.js';
import { type ParkedFid, ParkedFids, type ParkingSpace } from './parked-fids.js';
import { READ_AND_WRITE, ReopenedFile } from './reopened-file.js';
import type { ServedNode, Service } from './service.js';

/** The limit on fids that are not parked. */
export const MAX_FIDS = 65536;
/** After this many fids have been made or brought back, those that nothing has used since the last sweep are parked. */
const SWEEP_PERIOD = 256;
/** Open fids are parked only beyond this number, since a closed file is lost if another client removes it. */
export const MAX_REOPENABLE_FILES = 512;
const MAX_ATTACHMENTS = 2 ** 16;
const RELEASES_PER_TURN = 4096;
/** Stands for the object of a removal that has not been looked up. */
const ANY_PATH = -1n;

export interface FidTableOptions {
  service: Service;
  space: ParkingSpace;
  /** Whether a request on the fid is running or queued. */
  isBusy: (number: number) => boolean;
  /** Gets the errors that no request can be given. */
  report: (error: unknown) => void;
}

function isReopenable({ opened, removeOnClunk }: Fid): boolean {
  if (!opened || removeOnClunk || opened.isCreation) return false;
  const { read, write, append } = opened.access;
  return read && write && !append && opened.file.canReopen?.() === true;
}

export class FidTable {
  readonly #options: FidTableOptions;
  readonly #active = new Map<number, Fid>();
  readonly #parked: ParkedFids;
  readonly #attachments: Attachment[] = [];
  readonly #attachmentsByRef = new Map<string, Attachment>();
  #usedSinceSweep = new Set<number>();
  #addedSinceSweep = 0;
  /** By the paths of their qids: the files whose creating fid is still open, and those that are losing their name. */
  readonly #creations = new Map<bigint, number>();
  readonly #removals = new Map<bigint, number>();
  /** By the fid that it was to make: why a walk stopped short, unless a name was missing. */
  readonly #walkFailures = new LRUCache<number, FsError>({ max: 256 });
  readonly #closing = new Set<Promise<void>>();

  constructor(options: FidTableOptions) {
    this.#options = options;
    this.#parked = new ParkedFids(options.space);
  }

  get(number: number): Fid {
    const fid = this.#active.get(number) ?? this.#resume(number);
    this.#usedSinceSweep.add(number);
    return fid;
  }

  /**
   * An Rwalk cannot say why it stopped short. A client that has sent a request on the new fid in the same flight gets the
   * reason as that request's error.
   */
  noteWalkFailure(number: number, failure: FsError): void {
    if (failure.code !== 'ENOENT' && failure.code !== 'ENOTDIR') this.#walkFailures.set(number, failure);
  }

  activeNode(number: number): ServedNode | undefined {
    return this.#active.get(number)?.node;
  }

  mayBlock(number: number): boolean {
    return this.#active.get(number)?.opened?.file.mayBlock === true;
  }

  unopened(number: number): Fid {
    const fid = this.get(number);
    if (fid.opened) throw new FsError('EBADF', 'the fid is already open');
    return fid;
  }

  checkUnused(number: number): void {
    this.#walkFailures.delete(number);
    if (number === NOFID || this.#active.has(number) || this.#parked.has(number))
      throw new FsError('EBADF', 'the fid is already in use');
    this.#checkRoom(MAX_FIDS);
  }

  /** Equal attaches share one attachment, since a parked fid may need it for as long as the connection lasts. */
  attachmentFor(root: ServedNode, uid: number | undefined): Attachment {
    const ref = `${root.qid.path} ${uid}`;
    let attachment = this.#attachmentsByRef.get(ref);
    if (attachment) return attachment;
    if (this.#attachments.length === MAX_ATTACHMENTS) throw new FsError('EMFILE', 'too many different attaches');
    this.#attachments.push((attachment = { index: this.#attachments.length, root, uid }));
    this.#attachmentsByRef.set(ref, attachment);
    return attachment;
  }

  set(number: number, fid: Fid): void {
    const replaced = this.#active.get(number);
    this.#options.service.retain?.(fid.node.qid.path);
    if (fid.opened?.isCreation) tally(this.#creations, fid.node.qid.path, 1);
    this.#activate(number, fid);
    if (replaced) this.#options.service.release?.(replaced.node.qid.path);
  }

  /** Whether the client has created the file, and still has it open through that fid. */
  isBeingCreated(node: ServedNode): boolean {
    return this.#creations.has(node.qid.path);
  }

  /** Runs work that takes a name away. If that is the last name of a parked open file, the file is opened again first. */
  async whileRemoving(folder: ServedNode, name: Name, work: () => Promise<void>): Promise<void> {
    // If the name cannot be looked up, the work fails too, or takes no name away.
    const doomed = this.#parked.hasOpenFids ? await folder.child(name).catch(ignoreDefinitive) : undefined;
    if (doomed?.bookmark?.().entry?.hadOtherNames) return work();
    const path = doomed?.qid.path ?? ANY_PATH;
    tally(this.#removals, path, 1);
    try {
      const number = this.#parked.openFidOf(path);
      if (number !== undefined) this.get(number);
      const files = [...(doomed ? this.#active.values() : [])].flatMap(({ node, opened }) =>
        opened?.file instanceof ReopenedFile && node.qid.path === path ? opened.file : [],
      );
      // A file that cannot be opened may still be removed. Its fid then gives the error.
      for (const file of files) await file.open().catch(ignoreDefinitive);
      await work();
    } finally {
      tally(this.#removals, path, -1);
    }
  }

  /** Closes the fid, and then runs `last`, whose node is still valid. The fid is freed even if either step fails. */
  async clunk(number: number, last?: (fid: Fid) => Promise<void>): Promise<void> {
    if (!last && this.#dropParked(number)) return;
    const fid = this.get(number);
    const { path } = fid.node.qid;
    this.#active.delete(number);
    this.#usedSinceSweep.delete(number);
    if (fid.opened?.isCreation) tally(this.#creations, path, -1);
    try {
      await fid.opened?.file.close?.();
      await last?.(fid);
    } finally {
      this.#options.service.release?.(path);
    }
  }

  isRemovedOnClunk(number: number): boolean {
    return this.#active.get(number)?.removeOnClunk === true;
  }

  /** Ends every fid. Those that are not parked go through `clunk`. */
  async close(clunk: (number: number) => Promise<void>): Promise<void> {
    for (const number of this.#active.keys()) await clunk(number).catch(this.#options.report);
    let count = 0;
    for (const number of this.#parked.numbers()) {
      this.#dropParked(number);
      if (++count % RELEASES_PER_TURN === 0) await setImmediate();
    }
    await Promise.all(this.#closing);
  }

  #checkRoom(limit: number): void {
    if (this.#active.size >= limit && this.#options.space.free > 0) this.#sweep();
    if (this.#active.size >= limit) throw new FsError('EMFILE', 'too many fids');
  }

  #activate(number: number, fid: Fid): void {
    if (++this.#addedSinceSweep >= SWEEP_PERIOD) this.#sweep();
    this.#active.set(number, fid);
    this.#usedSinceSweep.add(number);
  }

  #resume(number: number): Fid {
    const parked = this.#parked.peek(number);
    const attachment = parked && this.#attachments[parked.attachment];
    if (!attachment?.root.resume || !parked)
      throw this.#walkFailures.get(number) ?? new FsError('EBADF', 'unknown fid');
    // A client that may make no more fids can still use those that it has.
    this.#checkRoom(2 * MAX_FIDS);
    const node = attachment.root.resume(parked);
    const opened = parked.isOpen ? { access: READ_AND_WRITE, file: new ReopenedFile(node) } : undefined;
    const fid = { node, attachment, opened };
    this.#parked.delete(number, parked);
    this.#activate(number, fid);
    return fid;
  }

  #dropParked(number: number): boolean {
    const parked = this.#parked.peek(number);
    if (!parked) return false;
    this.#parked.delete(number, parked);
    this.#options.service.release?.(parked.qid.path);
    return true;
  }

  #sweep(): void {
    const used = this.#usedSinceSweep;
    this.#usedSinceSweep = new Set();
    this.#addedSinceSweep = 0;
    if (this.#options.space.free <= 0) return;
    const isIdle = (number: number): boolean => !used.has(number) && !this.#options.isBusy(number);
    const open: [number, Fid][] = [];
    for (const [number, fid] of this.#active) {
      if (!fid.attachment.root.resume) continue;
      if (fid.opened) open.push([number, fid]);
      else if (isIdle(number)) this.#park(number, fid);
    }
    if (open.length <= MAX_REOPENABLE_FILES || this.#removals.has(ANY_PATH)) return;
    const reopenable = open.filter(([, fid]) => isReopenable(fid) && !this.#removals.has(fid.node.qid.path));
    let excess = reopenable.length - MAX_REOPENABLE_FILES;
    for (const [number, fid] of reopenable) if (excess > 0 && isIdle(number) && this.#park(number, fid)) excess--;
  }

  #park(number: number, { node, attachment, opened }: Fid): boolean {
    const bookmark = node.bookmark?.();
    const parked: ParkedFid | undefined = bookmark && { ...bookmark, attachment: attachment.index, isOpen: !!opened };
    if (!parked || !this.#parked.add(number, parked)) return false;
    this.#active.delete(number);
    const closing: Promise<void> | undefined = opened?.file
      .close?.()
      .catch(this.#options.report)
      .finally(() => this.#closing.delete(closing as Promise<void>));
    if (closing) this.#closing.add(closing);
    return true;
  }
}

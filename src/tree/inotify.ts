import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { KiB, Reader } from '../base/bytes.js';
import { type Name, NO_NAME } from '../base/names.js';
import { checked, native } from '../base/native.js';
import type { TreeEvent, TreeWatcher } from './tree.js';

const KINDS: [mask: number, TreeEvent['kind']][] = [
  [0x002, 'written'],
  [0x004, 'attributes'],
  [0x008, 'closedAfterWriting'],
  [0x040, 'movedOut'],
  [0x080, 'movedIn'],
  [0x100, 'added'],
  [0x200, 'removed'],
];
const IN_UNMOUNT = 0x2000;
const IN_Q_OVERFLOW = 0x4000;
const IN_IGNORED = 0x8000;
const IN_ONLYDIR = 0x01000000;
/** Without this flag, writes to an unlinked file are reported under the name that the file once had. */
const IN_EXCL_UNLINK = 0x04000000;
const WATCH_MASK = KINDS.reduce((all, [mask]) => all | mask, IN_ONLYDIR | IN_EXCL_UNLINK);

const MAX_WAITING_EVENTS = 100_000;

/**
 * Watches the folders of a local tree. Node's `fs.watch` will not do: it hides queue overflows, and it cannot be asked
 * for all the events that have happened so far.
 */
export class Inotify implements TreeWatcher {
  readonly #fd = checked(native().inotifyOpen());
  readonly #buffer = Buffer.allocUnsafeSlow(64 * KiB);
  readonly #tokenOfWatch = new Map<number, number>();
  readonly #watchOfToken = new Map<number, number>();
  readonly #stopPolling: () => void;
  readonly #hasMissedAny: () => boolean;
  #events: TreeEvent[] = [];
  #lost = false;
  #listener: () => void = () => undefined;

  /** `hasMissedAny` reports changes that inotify has no events for, such as a new mount. They count as lost events. */
  constructor(hasMissedAny: () => boolean) {
    this.#hasMissedAny = hasMissedAny;
    this.#stopPolling = native().watchReadable(this.#fd, () => {
      this.#read();
      if (this.#events.length > 0 || this.#lost) this.#listener();
    });
  }

  watch(token: number, path: Name): void {
    const watch = checked(native().inotifyAdd(this.#fd, path, WATCH_MASK));
    this.#forget(watch);
    this.#tokenOfWatch.set(watch, token);
    this.#watchOfToken.set(token, watch);
  }

  isWatching(token: number): boolean {
    return this.#watchOfToken.has(token);
  }

  tokens(): number[] {
    return [...this.#watchOfToken.keys()];
  }

  unwatch(token: number): void {
    const watch = this.#watchOfToken.get(token);
    if (watch === undefined) return;
    this.#forget(watch);
    // Fails only if the kernel has dropped the watch already.
    native().inotifyRemove(this.#fd, watch);
  }

  take(): { events: TreeEvent[]; lost: boolean } {
    this.#read();
    const taken = { events: this.#events, lost: this.#hasMissedAny() || this.#lost };
    this.#events = [];
    this.#lost = false;
    return taken;
  }

  onEvents(listener: () => void): void {
    this.#listener = listener;
  }

  close(): void {
    this.#stopPolling();
    closeSync(this.#fd);
  }

  #forget(watch: number): void {
    this.#watchOfToken.delete(this.#tokenOfWatch.get(watch) ?? -1);
    this.#tokenOfWatch.delete(watch);
  }

  #read(): void {
    while (this.#events.length < MAX_WAITING_EVENTS) {
      const length = native().readSome(this.#fd, this.#buffer);
      if (length === -constants.errno.EAGAIN) return;
      const reader = new Reader(this.#buffer.subarray(0, checked(length)));
      while (reader.left > 0) this.#recordEvent(reader.u32(), reader.u32(), reader.bytes(reader.skip(4).u32()));
    }
    this.#events = [];
    this.#lost = true;
  }

  #recordEvent(watch: number, mask: number, paddedName: Buffer): void {
    if (mask & (IN_Q_OVERFLOW | IN_UNMOUNT)) this.#lost = true;
    if (mask & IN_IGNORED) this.#forget(watch);
    const folder = this.#tokenOfWatch.get(watch);
    if (folder === undefined) return;
    const name = paddedName.length === 0 ? NO_NAME : new Reader(paddedName).cString();
    for (const [bit, kind] of KINDS) if (mask & bit) this.#events.push({ folder, name, kind });
  }
}

/** Opens the cache of one attached group, and keeps trying while that fails. */
import { type Cancel, systemClock } from '../../base/clock.js';
import { messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { type Name, nameFromText } from '../../base/names.js';
import type { Branch, Cache } from '../../vfs/namespace/branch.js';
import type { ConnectedCache } from '../open-cache.js';
import { unsentIn } from '../other-caches.js';
import type { AttachedFolder, AttachmentNote } from './attached-folders.js';
import type { Part } from './parts.js';

const RETRY_MS = { first: 200, most: 5000 };

export interface AttachedGroupOptions {
  log: Log;
  connect(): Promise<ConnectedCache>;
  onOpened(cache: Cache): void;
}

export class AttachedGroup implements Part {
  readonly #options: AttachedGroupOptions;
  #connected: ConnectedCache | undefined;
  #isClosing = false;
  #unsentWhileClosed = 0;
  #note: AttachmentNote;
  #isNoteSaved: boolean;
  #attempt: Promise<void> | undefined;
  #cancelRetry: Cancel | undefined;
  #retryMs = RETRY_MS.first;

  constructor(
    readonly folder: AttachedFolder,
    readonly branch: Branch,
    note: AttachmentNote,
    options: AttachedGroupOptions,
  ) {
    this.#note = note;
    this.#isNoteSaved = folder.note !== undefined;
    this.#options = options;
  }

  get note(): AttachmentNote {
    return this.#note;
  }

  get slot(): number {
    return this.branch.slot;
  }

  get group(): string {
    return this.#note.name;
  }

  get path(): Name {
    return nameFromText(this.#note.path);
  }

  get isDetached(): boolean {
    return this.#note.isDetached;
  }

  get cache(): Cache | undefined {
    return this.branch.cache;
  }

  get failure(): unknown {
    return this.branch.failure;
  }

  /** How many changes the cache holds, while it cannot be opened. */
  get unsentWhileClosed(): number {
    return this.#unsentWhileClosed;
  }

  start(): void {
    this.#unsentWhileClosed = unsentIn(this.folder);
    this.branch.noteFirstAttempt(this.openNow());
  }

  /** A full disk must not keep the mount from following the change. The next description saves the note again. */
  update(note: AttachmentNote): void {
    if (this.#isNoteSaved && JSON.stringify(note) === JSON.stringify(this.#note)) return;
    [this.#note, this.#isNoteSaved] = [note, false];
    this.#connected?.addAddresses(note.addresses);
    try {
      this.#saveNote();
    } catch (error) {
      this.#options.log.warn({ reason: messageOf(error) }, 'could not note where the group is attached');
    }
  }

  /** Resolves once the attempt has ended, whatever its outcome. */
  openNow(): Promise<void> {
    if (this.#connected || this.#isClosing) return Promise.resolve();
    this.#cancelRetry?.();
    return (this.#attempt ??= this.#open().finally(() => (this.#attempt = undefined)));
  }

  async close(): Promise<void> {
    this.#isClosing = true;
    this.#cancelRetry?.();
    await this.#attempt;
    await this.#connected?.close();
  }

  #saveNote(): void {
    if (!this.#isNoteSaved) this.folder.saveNote(this.#note);
    this.#isNoteSaved = true;
  }

  async #open(): Promise<void> {
    try {
      // Without the note, a later mount could not tell whose work the cache holds.
      this.#saveNote();
      this.#connected = await this.#options.connect();
    } catch (error) {
      if (this.#isClosing) return;
      if (messageOf(error) !== messageOf(this.failure))
        this.#options.log.warn({ reason: messageOf(error) }, 'cannot use an attached group');
      this.branch.noteFailure(error);
      this.#unsentWhileClosed = unsentIn(this.folder);
      this.#cancelRetry = systemClock.after(this.#retryMs, () => void this.openNow());
      this.#retryMs = Math.min(2 * this.#retryMs, RETRY_MS.most);
      return;
    }
    if (!this.#isClosing) this.#options.onOpened(this.#connected.cache);
  }
}

/**
 * The write operations that consist only of O_APPEND writes made during the present session. The controller may put
 * these after another writer's bytes. They are kept in memory only, since appends across a gap are a conflict. A
 * group's change of leader is no gap, unless calls have given up waiting for it.
 */
export class LiveAppends {
  /** The ids of the operations, by inode. */
  readonly #ids = new Map<number, Set<number>>();
  /** By inode: the operation that may end in the middle of a write(2), and how long to wait for the rest. */
  readonly #unfinished = new Map<number, { id: number; untilMs: number }>();
  #isEnabled = true;

  get isEnabled(): boolean {
    return this.#isEnabled;
  }

  /** For the strict mode, which repeats a refused append itself. */
  disable(): void {
    this.#isEnabled = false;
  }

  has(ino: number, id: number): boolean {
    return this.#ids.get(ino)?.has(id) === true;
  }

  /** With `unfinishedUntilMs`, the operation is not shipped before that time, unless the file is appended to again. */
  add(ino: number, id: number, unfinishedUntilMs?: number): void {
    this.#ids.set(ino, (this.#ids.get(ino) ?? new Set<number>()).add(id));
    if (unfinishedUntilMs === undefined) this.noteFinished(ino);
    else this.#unfinished.set(ino, { id, untilMs: unfinishedUntilMs });
  }

  /** The time until which the rest of the operation's last write(2) is awaited, if it is. */
  unfinishedUntilMs(ino: number, id: number): number | undefined {
    const unfinished = this.#unfinished.get(ino);
    return unfinished?.id === id ? unfinished.untilMs : undefined;
  }

  /** No write(2) to the file is under way. */
  noteFinished(ino: number): void {
    this.#unfinished.delete(ino);
  }

  remove(ino: number, id: number): void {
    const ids = this.#ids.get(ino);
    if (ids?.delete(id) && ids.size === 0) this.forgetFile(ino);
  }

  forgetFile(ino: number): void {
    this.#ids.delete(ino);
    this.#unfinished.delete(ino);
  }

  forgetAll(): void {
    this.#ids.clear();
    this.#unfinished.clear();
  }
}

import { closeSync, openSync, readSync } from 'node:fs';
import { MiB, NO_BYTES } from '../../base/bytes.js';
import { type Clock, steadyNow } from '../../base/clock.js';
import { Signal } from '../../base/waiting.js';
import type { Channel } from '../channel.js';
import type { Progress } from '../messages.js';
import type { Cursor, EntryLog } from '../state/log.js';

const BYTES_PER_MESSAGE = MiB;
/** A follower that answers, but gets nothing done for this long while it is behind, has a disk that hangs. */
const STUCK_MS = 20_000;

export interface Marks {
  committed: number;
  applicable: number;
  urgent: number;
  isCounted: boolean;
}

/** The leader's side of its connection to one follower. */
export class FollowerLink {
  readonly #wake = new Signal();
  #lastStepMs: number;
  #mustSendMarks = true;
  /** When the last confirmation was asked for, and when the last one that has been given was. */
  #confirmation = { askedMs: -Infinity, givenMs: -Infinity };
  #progress: Progress | undefined;
  #needsAfter = Infinity;
  #closedAtMs: number | undefined;

  constructor(
    readonly name: string,
    readonly channel: Channel,
    private readonly clock: Clock,
  ) {
    this.#lastStepMs = steadyNow(clock);
    void channel.closed.then(() => {
      this.#closedAtMs = steadyNow(clock);
      this.#wake.notify();
    });
  }

  /** Undefined until the follower gets entries, and has first reported. */
  get progress(): Progress | undefined {
    return this.#progress;
  }

  /** The follower needs the entries after this one. */
  get needsAfter(): number {
    return this.#needsAfter;
  }

  keepLogAfter(index: number): void {
    this.#needsAfter = index;
  }

  get closedAtMs(): number | undefined {
    return this.#closedAtMs;
  }

  /** What the follower has reported, if it counts as a copy. That stays true after its connection has ended. */
  get counted(): Progress | undefined {
    return this.#progress?.isReady ? this.#progress : undefined;
  }

  noteProgress(progress: Progress): void {
    if (progress.steps !== this.#progress?.steps) this.#lastStepMs = steadyNow(this.clock);
    this.#progress = progress;
    this.#needsAfter = progress.received;
  }

  /** Call it at intervals, with the index that the follower should have on disk by now. */
  isHealthy(due: number): boolean {
    const nowMs = steadyNow(this.clock);
    if ((this.#progress?.durable ?? 0) >= due) this.#lastStepMs = nowMs;
    return this.channel.isOpen && this.counted !== undefined && nowMs - this.#lastStepMs < STUCK_MS;
  }

  /** Whether the follower is known to have followed this leader after the time. If not, it is asked, and `onAnswer` is called. */
  confirmSince(fromMs: number, onAnswer: () => void): boolean {
    const [confirmation, nowMs] = [this.#confirmation, steadyNow(this.clock)];
    if (confirmation.givenMs < fromMs && confirmation.askedMs < fromMs && this.#progress) {
      confirmation.askedMs = nowMs;
      // A follower whose channel has closed is dropped, or connects again.
      this.channel.call('confirm', undefined).then(
        () => ((confirmation.givenMs = nowMs), onAnswer()),
        () => undefined,
      );
    }
    return confirmation.givenMs >= fromMs;
  }

  /** Marks that no client waits for go with the next entry, or else at the next call with `withMarks`. */
  wake(withMarks: boolean): void {
    this.#mustSendMarks ||= withMarks;
    this.#wake.notify();
  }

  async sendEntries(log: EntryLog, after: number, marksNow: () => Marks): Promise<void> {
    const cursor: Cursor = { index: after + 1, skip: 0 };
    this.#needsAfter = after;
    for (let sent = ''; this.channel.isOpen;) {
      const marks = marksNow();
      const text = Object.values(marks).join();
      const isDue = this.#mustSendMarks || marks.urgent > (this.#progress?.durable ?? 0);
      if (cursor.index <= log.head || (text !== sent && isDue)) {
        this.channel.tell('entries', {
          ...marks,
          data: cursor.index <= log.head ? log.read(cursor, BYTES_PER_MESSAGE) : NO_BYTES,
        });
        [sent, this.#mustSendMarks] = [text, false];
        await this.channel.drained();
      } else await this.#wake.next();
    }
  }

  async sendSnapshot(path: string): Promise<void> {
    const fd = openSync(path, 'r');
    try {
      for (let length = -1; length !== 0 && this.channel.isOpen; await this.channel.drained()) {
        const data = Buffer.allocUnsafe(BYTES_PER_MESSAGE);
        length = readSync(fd, data);
        this.channel.tell('snapshot', data.subarray(0, length));
      }
    } finally {
      closeSync(fd);
    }
  }
}

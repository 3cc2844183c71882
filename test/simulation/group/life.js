/** One run of a member's process. All that reaches it from outside passes through `deliver`, so it can be frozen and killed. */
export class Life {
  isOver = false;
  isFrozen = false;

  #time;
  /** What has come while the process was frozen. */
  #held = [];
  #streams = new Set();
  /** How long its clock has stood still in all, and since when it does now. */
  #lagMs = 0;
  #stillSinceMs;

  constructor(time) {
    this.#time = time;
    this.clock = {
      now: () => (this.#stillSinceMs ?? time.now) - this.#lagMs,
      stamp: () => time.stamp(),
      after: (delayMs, run) => this.#after(delayMs, run),
    };
  }

  deliver(run, isTimer = false) {
    if (this.isOver) return;
    if (this.isFrozen || this.#held.length > 0) this.#held.push({ run, isTimer });
    else run();
  }

  /** Waits for a device, which goes on while the process is frozen. */
  wait(durationMs) {
    return new Promise((resolve) => this.#time.after(durationMs, () => this.deliver(resolve)));
  }

  /** Makes one end of a wire's connection this process's. */
  own(stream) {
    const [push, destroy] = [stream.push.bind(stream), stream.destroy.bind(stream)];
    stream.push = (bytes) => this.deliver(() => stream.destroyed || push(bytes));
    stream.destroy = (error) => (this.isFrozen ? this.deliver(() => destroy(error)) : destroy(error), stream);
    // What a dead process still writes goes nowhere.
    const writev = stream._writev;
    stream._writev = (chunks, done) => (this.isOver ? done() : writev(chunks, done));
    this.#streams.add(stream.once('close', () => this.#streams.delete(stream)));
    return stream;
  }

  /** A clock stands still when a whole virtual machine is paused. */
  freeze(stopsClock) {
    this.isFrozen = true;
    if (stopsClock) this.#stillSinceMs ??= this.#time.now;
  }

  /** The process then sees either its timers first, or its connections. */
  thaw(timersFirst) {
    if (!this.isFrozen) return;
    this.#lagMs += this.#time.now - (this.#stillSinceMs ?? this.#time.now);
    [this.isFrozen, this.#stillSinceMs] = [false, undefined];
    this.#held.sort((one, other) => (other.isTimer - one.isTimer) * (timersFirst ? 1 : -1));
    const next = () => {
      if (this.isFrozen || this.isOver || this.#held.length === 0) return;
      this.#time.after(0, next);
      this.#held.shift().run();
    };
    this.#time.after(0, next);
  }

  end() {
    [this.isOver, this.isFrozen] = [true, false];
  }

  /** The kernel does this as the process dies. After a power cut, peers hear nothing until the machine is back. */
  closeStreams() {
    for (const stream of this.#streams) stream.on('error', () => {}).destroy();
  }

  #after(delayMs, run) {
    const dueMs = this.clock.now() + delayMs;
    let [isCancelled, cancel] = [false, undefined];
    const arm = () => (cancel = this.#time.after(dueMs - this.clock.now(), () => this.deliver(fire, true)));
    const fire = () => isCancelled || (dueMs - this.clock.now() >= 1 ? arm() : run());
    arm();
    return () => ((isCancelled = true), cancel());
  }
}

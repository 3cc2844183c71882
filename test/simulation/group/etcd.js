import { FsError } from '../../../dist/base/errors.js';

const TIMEOUT_MS = 2000;

/** A model of an etcd cluster: one linearizable store with revisions and leases, as src/group/etcd/etcd.ts describes it. */
export class EtcdModel {
  isDown = false;
  /** The share of calls that are slow, fail, or fail and take effect all the same. */
  troubleRate = 0;

  #time;
  #random;
  #keys = new Map();
  /** By id: how long the lease lasts, and when it ends. */
  #leases = new Map();
  #revision = 0;
  #lastLease = 0;

  constructor(time, random) {
    [this.#time, this.#random] = [time, random];
  }

  /** The parsed value, for the test's own eyes. */
  peek(key) {
    this.#expire();
    return this.#keys.has(key) ? JSON.parse(this.#keys.get(key).value) : undefined;
  }

  stop() {
    this.#expire();
    this.isDown = true;
  }

  /** A new etcd leader gives every lease its whole time again. */
  resume() {
    if (this.isDown) for (const lease of this.#leases.values()) lease.endMs = this.#time.now + lease.durationMs;
    this.isDown = false;
  }

  endLease(id) {
    this.#leases.delete(id);
    for (const [key, { lease }] of this.#keys) if (lease === id) this.#keys.delete(key);
  }

  endAllLeases() {
    for (const id of this.#leases.keys()) this.endLease(id);
  }

  /** A client whose calls take no time and never fail. */
  get direct() {
    return this.#client(async (effect) => (this.#expire(), effect()));
  }

  /** A client for a process. `loses` tells whether its requests ('up') or their replies ('down') are lost at present. */
  clientFor(life, loses) {
    return this.#client(
      (effect) => new Promise((resolve, reject) => life.isOver || this.#call(effect, life, loses, { resolve, reject })),
    );
  }

  #call(effect, life, loses, { resolve, reject }) {
    const [time, random] = [this.#time, this.#random];
    const trouble = random.chance(this.troubleRate)
      ? random.pick(['slow', 'refused', 'unanswered', 'late'])
      : undefined;
    const delayMs = () => (trouble === 'slow' ? random.below(TIMEOUT_MS / 2) : random.below(3));
    const fail = (afterMs) => life.wait(afterMs).then(() => reject(new FsError('ENOTCONN', 'etcd does not answer')));
    if (trouble === 'refused' || loses('up')) return fail(trouble ? 1 : TIMEOUT_MS);
    if (trouble === 'late') fail(random.below(200));
    time.after(trouble === 'late' ? 200 + random.below(3000) : delayMs(), () => {
      if (this.isDown) return fail(TIMEOUT_MS);
      this.#expire();
      const result = effect();
      if (trouble === 'unanswered' || loses('down')) return fail(random.pick([1, TIMEOUT_MS]));
      const afterMs = delayMs();
      if (afterMs < 2) life.deliver(() => resolve(result));
      else life.wait(afterMs).then(() => resolve(result));
    });
  }

  #client(call) {
    return {
      read: (prefix) => call(() => new Map([...this.#keys].filter(([key]) => key.startsWith(prefix)))),
      commit: (transaction) => call(() => this.#commit(transaction)),
      grant: (seconds) => call(() => this.#grant(seconds * 1000)),
      renew: (id) => call(() => this.#renew(this.#leases.get(id))),
      revoke: (id) => call(() => this.endLease(id)),
      close() {},
    };
  }

  #commit({ expect, put = [], remove = [] }) {
    const isMet = Object.entries(expect).every(([key, revision]) => (this.#keys.get(key)?.revision ?? 0) === revision);
    if (!isMet || put.some(({ lease }) => lease !== undefined && !this.#leases.has(lease))) return false;
    const revision = ++this.#revision;
    for (const { key, value, lease } of put) this.#keys.set(key, { value, revision, lease });
    for (const key of remove) this.#keys.delete(key);
    return true;
  }

  #grant(durationMs) {
    const id = String(++this.#lastLease);
    this.#leases.set(id, { durationMs, endMs: this.#time.now + durationMs });
    return id;
  }

  #renew(lease) {
    if (lease) lease.endMs = this.#time.now + lease.durationMs;
    return lease !== undefined;
  }

  #expire() {
    if (!this.isDown) for (const [id, { endMs }] of this.#leases) if (endMs <= this.#time.now) this.endLease(id);
  }
}

import type { DiskSpace } from '../base/attributes.js';
import { malformed } from '../base/bytes.js';
import { type Cancel, type Clock, Debouncer, every } from '../base/clock.js';
import { FsError, hasCode, isConnectionRejected, toFsError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { Signal } from '../base/waiting.js';
import type { GroupDescription } from '../journal/group.js';
import { type Identity, NotTheLeader } from '../journal/identity.js';
import type { DurableMark, Hello, Page, Preamble, Terms, Welcome } from '../journal/messages.js';
import type { Dial } from '../styx/transport.js';
import type { ClockSample } from './clock.js';
import { type LeaderFinder, MOVE_MS, MOVE_RETRY_MS } from './group/leader-finder.js';
import { OtherKeysJournal, Session } from './session.js';
import { type Traffic, TrafficMeter } from './traffic.js';

const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 5000;
const HANDSHAKES_PER_ATTEMPT = 4;
/**
 * Silence is counted in timer ticks, not by the clock, so that a stall of this process is not taken for a dead link.
 */
const TICK_MS = 1000;
const SILENT_TICKS = 8;
const SILENT_TICKS_IN_HANDSHAKE = 5;

/** How to reach an export. */
export interface Remote {
  dial: Dial;
  aname: string;
  /** Present if the server may be a member of a group. `dial` must then be the finder's. */
  finder?: LeaderFinder;
  /** Without a finder: does the job of `FinderOptions.onGroup`. */
  onGroup?: ((description: GroupDescription | undefined) => void) | undefined;
  /** How many seconds the server may be silent before its welcome. For transports that are slow to start, like ssh. */
  handshakeTimeoutSeconds?: number;
  /** How long a mount waits for the server at startup, if its cache could serve offline. */
  startWaitMs?: number;
  /** Whether the transport is at work on the server, as with an upload. That is not silence, and is not cut short. */
  isPreparing?: () => boolean;
  /** For a transport that pauses after a refused login: ends that pause. */
  allowLogin?: () => void;
  /** Called before a new cache introduces itself. If it throws, the controller never learns of the cache. */
  checkFirstIdentity?: (identity: Identity) => void;
}

/** The cache, as the link sees it: the receiver of journal messages. An exception from a method ends the session. */
export interface Follower {
  readonly uuid: string;
  readonly storedOffset: number;
  hello(): Hello & Omit<Preamble, 'guard'>;
  hasDiverged(welcome: Welcome, terms: Terms): boolean;
  takeNewUuid(durable: number): void;
  leaveJournal(): void;
  /** Resolves to the sample of the server's clock that goes with the welcome. */
  measureClock(session: Session): Promise<ClockSample | undefined>;
  welcome(identity: Identity, welcome: Welcome, terms: Terms | undefined, sample: ClockSample | undefined): void;
  durable(mark: DurableMark): void;
  /** If it returns a promise, the page waits for that. */
  beforePage(page: Page, session: Session): Promise<void> | undefined;
  page(page: Page): void;
  heartbeat(space: DiskSpace): void;
  /** A session has ended, or an attempt has failed. This one method must not throw. */
  offline?(): void;
}

/**
 * Keeps a cache connected to its controller. It opens one session after another, backing off between attempts, and
 * passes each journal message to the follower.
 */
export class Link {
  /** Fires when a session begins or ends, when an attempt fails, after each journal message, and when `group` or `isMoving` changes. */
  readonly changed = new Signal();

  readonly #clock: Clock;
  readonly #log: Log;
  readonly #traffic = new TrafficMeter();
  readonly #retry = new Signal();
  /** The session of the current attempt, even before its welcome. */
  #current: Session | undefined;
  #session: Session | undefined;
  #failure: FsError | undefined;
  #running: Promise<void> | undefined;
  #remote: Remote | undefined;
  #stopped = false;
  /** `connectNow` cut the current attempt short, so its failure is not reported and the next attempt starts at once. */
  #isRetryForced = false;
  /** No other key can have claimed a UUID that has yet to connect, so a second refusal in a row has another cause. */
  #hasChangedKey = false;
  #attempts = 0;
  #endedAttempts = 0;
  #group: GroupDescription | undefined;
  #hasContinued = false;
  /** Pending while the link is moving. */
  readonly #moveTimer: Debouncer;

  constructor(clock: Clock, log: Log) {
    this.#clock = clock;
    this.#log = log;
    this.#moveTimer = new Debouncer(clock, () => this.changed.notify());
  }

  get traffic(): Readonly<Traffic> {
    return this.#traffic.totals;
  }

  /** Present from the welcome until the connection ends. */
  get session(): Session | undefined {
    return this.#session;
  }

  /** Why the last connection ended or could not be made. The next welcome clears it. */
  get failure(): FsError | undefined {
    return this.#failure;
  }

  /** True during the first attempt, when it is too early to say that the server is out of reach. */
  get isStarting(): boolean {
    return this.#attempts === 1 && this.#endedAttempts === 0 && !this.#session;
  }

  get isRefused(): boolean {
    return isConnectionRejected(this.#failure);
  }

  /** The latest description of the server's group. Undefined for a lone controller. */
  get group(): GroupDescription | undefined {
    return (this.#session ? undefined : this.#remote?.finder?.group) ?? this.#group;
  }

  /** Whether the latest session went on with the cache's journal. */
  get hasContinued(): boolean {
    return this.#hasContinued;
  }

  /** True for a limited time after a session with a group's leader has ended, while the next leader is sought. */
  get isMoving(): boolean {
    return this.#moveTimer.isPending;
  }

  /**
   * Waits while the link is moving. Resolves to the session, or to undefined if there is none. A session whose connection
   * has just broken is not returned, so this may be called as soon as one of its requests has failed.
   */
  async untilMoved(): Promise<Session | undefined> {
    await this.changed.until(() => !this.isMoving && !(this.#group && this.#session?.isOpen === false));
    return this.#session?.isOpen ? this.#session : undefined;
  }

  start(remote: Remote, follower: Follower): void {
    this.#remote = remote;
    remote.finder?.onFound(() => this.#retry.notify());
    this.#running = this.#run(remote, follower);
  }

  /** Connects at once, unless there is a session. Resolves to the session, or to undefined if the attempt fails. */
  async connectNow(): Promise<Session | undefined> {
    if (this.#session || !this.#running) return this.#session;
    if (this.isMoving) return this.untilMoved();
    // An attempt that is under way may have begun before the network came back, and may never be answered.
    const isPromising = this.isStarting || this.#remote?.isPreparing?.();
    const awaitedAttempt = isPromising ? this.#attempts : this.#attempts + 1;
    if (!isPromising) {
      this.#isRetryForced = true;
      this.#remote?.finder?.interrupt();
      this.#current?.close();
      this.#retry.notify();
    }
    await this.changed.until(
      () => this.#session !== undefined || this.#endedAttempts >= awaitedAttempt || this.#stopped,
    );
    return this.#session;
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.#remote?.finder?.stop();
    this.#current?.close();
    this.#retry.notify();
    await this.#running;
    this.#moveTimer.cancel();
    this.changed.notify();
  }

  async #run(remote: Remote, follower: Follower): Promise<void> {
    for (let delayMs = FIRST_RETRY_MS; !this.#stopped; delayMs = Math.min(2 * delayMs, MAX_RETRY_MS)) {
      const startMs = this.#clock.now();
      this.#attempts++;
      this.#isRetryForced = false;
      await this.#attempt(remote, follower).catch((error: unknown) => this.#noteFailure(toFsError(error)));
      const lastedMs = Math.max(0, this.#clock.now() - startMs);
      if (this.#session && lastedMs > MAX_RETRY_MS) delayMs = FIRST_RETRY_MS;
      if (this.#session && this.#group && !this.#stopped) this.#moveTimer.request(MOVE_MS);
      else if (this.isRefused) this.#moveTimer.cancel();
      if (this.isMoving) delayMs = this.#session ? FIRST_RETRY_MS : Math.min(delayMs, MOVE_RETRY_MS);
      const waitMs = this.#session ? delayMs : delayMs - lastedMs;
      this.#session = this.#current = undefined;
      this.#endedAttempts = this.#attempts;
      if (!this.#stopped) follower.offline?.();
      this.changed.notify();
      if (!this.#isRetryForced && !this.#stopped && !remote.finder?.hasFound)
        await this.#retry.nextWithin(this.#clock, waitMs);
    }
  }

  async #attempt(remote: Remote, follower: Follower): Promise<void> {
    for (let count = 0; count < HANDSHAKES_PER_ATTEMPT; count++) {
      if (remote.finder) await remote.finder.seek();
      await this.#runSession(remote, follower);
    }
  }

  /**
   * Runs one session, and rejects when it ends. Resolves only if the link has stopped, or if another handshake will do
   * better: the server is a standby, a copy's hello has overtaken this one, or the cache has taken a new UUID, as a copy
   * or for another key.
   */
  async #runSession(
    { dial, aname, finder, checkFirstIdentity, handshakeTimeoutSeconds = SILENT_TICKS_IN_HANDSHAKE }: Remote,
    follower: Follower,
  ): Promise<void> {
    if (this.#stopped) return;
    const session = (this.#current = new Session(dial(), follower.uuid, this.#clock, this.#traffic));
    const stopWatching = this.#watchForSilence(session, handshakeTimeoutSeconds);
    try {
      const identity = await session.handshake(aname, follower.hello(), checkFirstIdentity).catch((error: unknown) => {
        if (hasCode(error, 'ESTALE')) return undefined;
        if (error instanceof NotTheLeader && finder) return void finder.noteStandby();
        if (!(error instanceof OtherKeysJournal) || this.#hasChangedKey) throw error;
        this.#hasChangedKey = true;
        return void follower.leaveJournal();
      });
      if (!identity) return;
      const nextGroup = identity.capabilities?.includes('group') ? session.openGroupFile() : undefined;
      const group = nextGroup && (await nextGroup());
      finder?.check(group);
      const first = await session.nextMessage(follower.storedOffset);
      if (first.kind === 'diverged') return follower.takeNewUuid(first.durable);
      const terms = first.kind === 'terms' ? first : undefined;
      const welcome = terms ? await session.nextMessage(follower.storedOffset) : first;
      if (welcome.kind !== 'welcome') throw malformed('the journal begins without a welcome');
      if (terms && follower.hasDiverged(welcome, terms)) return follower.takeNewUuid(terms.durable);
      const sample = await follower.measureClock(session);
      finder?.check(group);
      follower.welcome(identity, welcome, terms, sample);
      this.#follow(group);
      if (finder && group) session.spreadReads(finder, aname);
      this.#log.info({ replaying: welcome.continues }, 'connected');
      this.#session = session;
      this.#hasChangedKey = false;
      this.#failure = undefined;
      this.#group = group;
      this.#hasContinued = welcome.continues;
      this.#moveTimer.cancel();
      if (nextGroup) void this.#followGroup(session, nextGroup);
      for (;;) {
        this.changed.notify();
        const message = await session.nextMessage(follower.storedOffset);
        const preparing = message.kind === 'page' ? follower.beforePage(message, session) : undefined;
        if (preparing) await preparing;
        if (message.kind === 'page') follower.page(message);
        else if (message.kind === 'durable') follower.durable(message);
        else if (message.kind === 'heartbeat') follower.heartbeat(message.space);
        else throw malformed('the journal holds a second welcome');
      }
    } finally {
      stopWatching();
      session.close();
    }
  }

  async #followGroup(session: Session, next: () => Promise<GroupDescription>): Promise<void> {
    try {
      for (;;) {
        this.#group = await next();
        this.#follow(this.#group);
        this.changed.notify();
      }
    } catch (error) {
      // A leader that is about to hand over ends the session itself, once it has saved what the next one needs.
      if (!hasCode(error, 'EREMCHG')) session.close(toFsError(error));
    }
  }

  #follow(group: GroupDescription | undefined): void {
    if (this.#remote?.finder) this.#remote.finder.follow(group);
    else this.#remote?.onGroup?.(group);
  }

  #watchForSilence(session: Session, handshakeTimeoutSeconds: number): Cancel {
    let [lastBytesReceived, silentTicks] = [0, 0];
    return every(this.#clock, TICK_MS, () => {
      silentTicks = session.bytesReceived === lastBytesReceived && !this.#remote?.isPreparing?.() ? silentTicks + 1 : 0;
      lastBytesReceived = session.bytesReceived;
      const limit = this.#session === session ? SILENT_TICKS : handshakeTimeoutSeconds;
      if (silentTicks >= limit) session.close(new FsError('ETIMEDOUT', `the server has been silent for ${limit} s`));
    });
  }

  #noteFailure(failure: FsError): void {
    if (this.#stopped || this.#isRetryForced) return;
    // The text is compared only to keep the log from repeating a line at every attempt.
    if (failure.message !== this.#failure?.message) this.#log.warn({ reason: failure.message }, 'offline');
    this.#failure = failure;
  }
}

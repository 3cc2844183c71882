import { type Cancel, type Clock, every } from '../../base/clock.js';
import { FsError, hasCode, messageOf, Unreachable } from '../../base/errors.js';
import { type Name, nameFromText } from '../../base/names.js';
import { StyxClient } from '../../styx/client.js';
import { type Dialect, DIALECTS, IOHDRSZ, MAX_MSIZE, MAXWELEM, QidType } from '../../styx/constants.js';
import type { Kind, Qid, Reply, Request } from '../../styx/messages.js';
import type { Dial } from '../../styx/transport.js';

const TICK_MS = 1000;
/** After this many silent ticks with a request in flight, the server is pinged with a walk of no names. */
const PING_TICKS = 3;
/** After this many silent ticks with a request in flight, the connection is closed. */
const SILENT_TICKS = 8;
/** The limit for a single request, which applies even while the server answers others. */
const REQUEST_TICKS = 30;

export type Path = readonly Name[];

export interface Account {
  uname: string;
  uid: number;
  gid: number;
}

export interface ConnectionOptions {
  dial: Dial;
  aname: string;
  account: Account;
  clock: Clock;
  /** How many seconds the server may stay silent before the attach is complete. */
  handshakeTimeoutSeconds?: number;
  /** While this is true, the transport is at work on the server, and no time limit runs. */
  isPreparing?: () => boolean;
  /** Asks a controller why its export is away, since the refusal of an attach carries only an errno. */
  whyUnavailable?: () => Promise<string | undefined>;
  /** Given if the server is a controller: its capabilities. */
  capabilities?: readonly string[] | undefined;
  onRequest(dataBytes: number): void;
}

/**
 * One attached connection to any 9P server. It closes itself if the server stops answering. Only a controller is sent
 * a request that depends on an unanswered one.
 */
export class Connection {
  readonly client: StyxClient;
  readonly account: Account;

  readonly #options: ConnectionOptions;
  readonly #root: number;
  readonly #outstanding = new Set<{ ticksLeft: number }>();
  /** Fids that are to be clunked with the next request. */
  readonly #spentFids: number[] = [];
  readonly #stopWatching: Cancel;
  #isAttached = false;
  #isLeader = false;
  #roundTripMs = 0;

  private constructor(options: ConnectionOptions) {
    this.#options = options;
    this.account = options.account;
    this.client = new StyxClient(options.dial());
    this.#root = this.client.newFid();
    this.#stopWatching = this.#watchForSilence();
    void this.client.closed.then(this.#stopWatching);
  }

  /**
   * Connects and attaches, trying the newest dialect first. Each try has a connection of its own, since servers differ
   * in how they reject a dialect.
   */
  static async open(options: ConnectionOptions): Promise<Connection> {
    for (const dialect of DIALECTS.toReversed()) {
      const connection = new Connection(options);
      try {
        await connection.client.negotiate(dialect);
      } catch (error) {
        const hasAnswered = connection.client.isOpen;
        connection.client.close();
        if (hasAnswered && dialect !== '9P2000') continue;
        throw error;
      }
      return connection.#attach().then(() => connection);
    }
    throw new FsError('EPROTO');
  }

  /** How long the Tattach took. */
  get roundTripMs(): number {
    return this.#roundTripMs;
  }

  get dialect(): Dialect {
    return this.client.dialect;
  }

  /** Whether the server runs the requests on one fid in order, so that they can be sent in one flight. */
  get isPipelining(): boolean {
    const { dialect, ioLimit } = this.client;
    return this.#options.capabilities !== undefined && dialect === '9P2000.L' && ioLimit === MAX_MSIZE - IOHDRSZ;
  }

  /** Whether the server is the leader of a server group. */
  get isLeader(): boolean {
    return this.#isLeader;
  }

  noteLeader(): void {
    this.#isLeader = true;
  }

  get givesAcls(): boolean {
    return this.#options.capabilities?.includes('acls') === true;
  }

  get listsStats(): boolean {
    return this.isPipelining && this.#options.capabilities?.includes('stats') === true;
  }

  /**
   * Sends `extra` in the same flight as `main`, which has the same fid. The extra result is undefined if that fails, or would cost a
   * round trip of its own.
   */
  async withExtra<T, U>(main: Promise<T>, extra: () => Promise<U>): Promise<[T, U | undefined]> {
    const following = this.isPipelining ? extra().catch(() => undefined) : undefined;
    return [await main.finally(() => following), await following];
  }

  /** With a signal, the request has no time limit while the server answers pings, and is flushed on abort. */
  request<K extends Kind>(kind: K, body: Request<K>, signal?: AbortSignal): Promise<Reply<K>> {
    const limitTicks = signal || kind === 'fsync' ? Infinity : REQUEST_TICKS;
    return this.#watch(this.client.request(kind, body, signal), limitTicks, 'data' in body ? body.data.length : 0);
  }

  /** Closes the connection after an invalid reply, since no later reply can be trusted. Returns the error to throw. */
  protocolError(what: string): Unreachable {
    const error = new FsError('EPROTO', `the server answered nonsense: ${what}`);
    this.client.close(error);
    return new Unreachable(error);
  }

  /** Resolves to a new fid, which the caller must release. */
  async walk(path: Path, from = this.#root): Promise<number> {
    return (await this.walkToQid(path, from)).fid;
  }

  /** Like `walk`, and also returns the last qid, unless the path is empty. A path through a symlink gives ENOENT. */
  async walkToQid(path: Path, from = this.#root): Promise<{ fid: number; qid: Qid | undefined }> {
    const fid = this.client.newFid();
    const names = path.slice(0, MAXWELEM);
    let qids: Qid[];
    try {
      ({ qids } = await this.request('walk', { fid: from, newfid: fid, names }));
    } catch (error) {
      this.client.returnFid(fid);
      throw error;
    }
    const rest = path.slice(MAXWELEM);
    const isLink = ({ type }: Qid): boolean => (type & QidType.SYMLINK) !== 0;
    // diod walks through symlinks, and so out of its export, so the qids on the way are checked for symlinks. Those
    // equal to the final qid are exempt, since ganesha returns the final qid for every name.
    const onTheWay = qids.filter(({ path: id }) => rest.length > 0 || id !== qids.at(-1)?.path);
    const isFound = qids.length === names.length && !onTheWay.some(isLink);
    if (isFound && rest.length === 0) return { fid, qid: qids.at(-1) };
    try {
      if (!isFound) throw new FsError('ENOENT');
      return await this.walkToQid(rest, fid);
    } finally {
      // diod leaves a fid behind even after a partial walk.
      this.client.release(fid);
    }
  }

  async withFid<T>(path: Path, work: (fid: number) => Promise<T>, from = this.#root): Promise<T> {
    const [fid, result] = await this.walkThen(path, work, from);
    this.releaseUnopened(fid);
    return result;
  }

  /**
   * Releases a fid that has no file open. On a controller such a fid holds nothing, so its Tclunk waits for the next
   * flight. Sent alone, it would wake both ends once more for each call.
   */
  releaseUnopened(fid: number): void {
    if (this.isPipelining) this.#spentFids.push(fid);
    else this.client.release(fid);
  }

  /** Runs the work on a new fid for the path. Unless this rejects, the caller must release the fid. */
  async walkThen<T>(
    path: Path,
    work: (fid: number) => Promise<T>,
    from = this.#root,
  ): Promise<[fid: number, result: T]> {
    const isOneFlight = this.isPipelining && path.length <= MAXWELEM;
    const fid = isOneFlight ? this.client.newFid() : await this.walk(path, from);
    const walking = isOneFlight ? this.#watch(this.client.walk(from, fid, [...path]), REQUEST_TICKS) : undefined;
    const [walked, done] = await Promise.allSettled([walking, work(fid)]);
    if (walked.status === 'rejected') {
      this.client.returnFid(fid);
      // A walk that stops short passes for ENOENT. A controller gives any other reason to the next request on the fid.
      const isExplained =
        hasCode(walked.reason, 'ENOENT') && done.status === 'rejected' && !hasCode(done.reason, 'EBADF');
      throw isExplained ? done.reason : walked.reason;
    }
    if (done.status === 'fulfilled') return [fid, done.value];
    this.client.release(fid);
    throw done.reason;
  }

  /** Sends a Tclunk or Tremove whose result matters. The fid is freed whether or not the request succeeds. */
  end(kind: 'clunk' | 'remove', fid: number): Promise<unknown> {
    return this.request(kind, { fid }).finally(() => this.client.returnFid(fid));
  }

  /** Counts a request that has just been sent, and closes the connection if its reply is overdue. */
  async #watch<T>(reply: Promise<T>, limitTicks: number, dataBytes = 0): Promise<T> {
    const deadline = { ticksLeft: limitTicks };
    this.#outstanding.add(deadline);
    this.#options.onRequest(dataBytes);
    for (const fid of this.#spentFids.splice(0)) this.client.release(fid);
    try {
      return await reply;
    } catch (error) {
      // A leader that is handing over has yet to answer the requests that it has begun.
      if (this.isLeader && hasCode(error, 'EREMCHG')) await this.client.closed;
      throw this.client.isOpen ? error : new Unreachable(error);
    } finally {
      this.#outstanding.delete(deadline);
    }
  }

  async #attach(): Promise<void> {
    const { aname, account, clock } = this.#options;
    const startMs = clock.now();
    try {
      await this.client.attach(this.#root, nameFromText(aname), {
        uname: nameFromText(account.uname),
        uid: account.uid,
      });
    } catch (error) {
      const wasAnswered = this.client.isOpen;
      this.client.close();
      if (!wasAnswered) throw error;
      // A controller answers ENOTCONN while its export is missing, and ENOENT while a subfolder is. ENODEV makes the mount
      // wait offline, not give up.
      if (hasCode(error, 'ENOENT') && this.#options.capabilities?.includes('subfolders'))
        throw new FsError('ENODEV', `the export is unavailable: the server has no folder "${aname}"`);
      if (hasCode(error, 'ENOTCONN')) {
        const why = (await this.#options.whyUnavailable?.()) ?? 'the log of its server says why';
        throw new FsError('ENODEV', `the export is unavailable: ${why}`);
      }
      const hint = aname.startsWith('/') ? '' : '. A path takes two slashes, as in tcp://HOST:PORT//srv';
      throw new FsError(
        hasCode(error, 'ENOENT') ? 'ENXIO' : 'EACCES',
        `it will not attach the export "${aname}": ${messageOf(error)}${hint}`,
      );
    }
    this.#roundTripMs = clock.now() - startMs;
    this.#isAttached = true;
  }

  #watchForSilence(): Cancel {
    let [lastBytesReceived, silentTicks] = [0, 0];
    return every(this.#options.clock, TICK_MS, () => {
      if (this.#options.isPreparing?.()) return;
      const isWaiting = !this.#isAttached || this.#outstanding.size > 0;
      silentTicks = isWaiting && this.client.bytesReceived === lastBytesReceived ? silentTicks + 1 : 0;
      lastBytesReceived = this.client.bytesReceived;
      const limit = this.#isAttached ? SILENT_TICKS : (this.#options.handshakeTimeoutSeconds ?? SILENT_TICKS);
      const isOverdue = [...this.#outstanding].filter((deadline) => --deadline.ticksLeft <= 0).length > 0;
      if (silentTicks >= limit || isOverdue) this.client.close(new FsError('ETIMEDOUT', 'the server does not answer'));
      else if (silentTicks === PING_TICKS && this.#isAttached)
        this.withFid([], async () => undefined).catch(() => undefined);
    });
  }
}

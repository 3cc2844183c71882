import type { Duplex } from 'node:stream';
import { KiB } from '../base/bytes.js';
import type { Clock } from '../base/clock.js';
import { FsError, hasCode } from '../base/errors.js';
import { decode, encode } from '../base/layout.js';
import { type Name, nameFromText } from '../base/names.js';
import {
  CACHES_FOLDER,
  CONTROL_ANAME,
  DROPPED_FILE,
  FETCH_FILE,
  IDENTITY_FILE,
  JOURNAL_FILE,
  LEASE_FILE,
  OPERATIONS_FILE,
  REMOVED_FILE,
  RETAIN_FILE,
  WATCH_FILE,
} from '../journal/control-tree.js';
import type { GroupDescription } from '../journal/group.js';
import {
  ExportUnavailable,
  type Identity,
  isStandby,
  NotAController,
  NotTheLeader,
  parseIdentity,
} from '../journal/identity.js';
import { type Batch, batchLayout, droppedLayout } from '../journal/operations.js';
import { type Answer, answerLayout, type Query, queryLayout } from '../journal/queries.js';
import {
  type Hello,
  helloLayout,
  type JournalMessage,
  journalMessageLayout,
  type Preamble,
  PREAMBLE_GUARD,
  PREAMBLE_OFFSET,
  preambleLayout,
} from '../journal/messages.js';
import { type LeaseReply, leaseReplyLayout, type LeaseRequest, leaseRequestLayout } from '../journal/leases.js';
import { pack, unpack } from '../journal/packing.js';
import { type RemovedRead, removedReadLayout, retainLayout, type RetainRequest } from '../journal/retention.js';
import { type Changes, changesLayout, type WatchRequest, watchRequestLayout } from '../journal/watch.js';
import { StyxClient } from '../styx/client.js';
import { IOHDRSZ, LinuxOpen, MAX_MSIZE } from '../styx/constants.js';
import { type ClockSample, readClock } from './clock.js';
import { openGroupFile } from './group/group-file.js';
import type { LeaderFinder } from './group/leader-finder.js';
import { type Fetched, type FileVersion, SpreadReads } from './group/spread-reads.js';
import type { TrafficMeter } from './traffic.js';
import { Window } from './window.js';

/**
 * How many reads of the journal are kept waiting. Each page uses one up, and its replacement takes half a round trip.
 */
const WAITING_JOURNAL_READS = 32;
const RECENT_QUERY_MS = 500;

/**
 * An open file of the control tree. Requests need not wait for `ready`: the controller runs a fid's requests in order.
 */
interface ControlFile {
  fid: number;
  ready: Promise<unknown>;
}

/**
 * Marks a request's rejection as handled, for requests that are sent together and may never be awaited: once one has
 * failed, the caller does not look at the rest. Awaiting the returned promise still throws.
 */
function markHandled<T>(request: Promise<T>): Promise<T> {
  request.catch(() => undefined);
  return request;
}

/** The controller knows this cache by another key, or by none. */
export class OtherKeysJournal extends FsError {
  constructor(uuid: string) {
    super(
      'EACCES',
      `the journal of this cache belongs to another key: run "jcfs caches --forget ${uuid}" on the server`,
    );
  }
}

/** One connection of a cache to its controller. It turns the cache's calls into 9P requests on the control tree. */
export class Session {
  readonly downloads: Window;
  readonly uploads: Window;

  readonly #client: StyxClient;
  readonly #clock: Clock;
  readonly #traffic: TrafficMeter;
  readonly #cachePath: Name[];
  readonly #root: number;
  readonly #idleFiles = new Map<Name, ControlFile[]>();
  readonly #journalReads: Promise<Buffer>[] = [];
  #spreadReads: SpreadReads | undefined;
  #roundTripMs = Infinity;
  #lastQueryMs = -Infinity;
  #firstClockSample: Promise<ClockSample | undefined> | undefined;
  #journal: ControlFile | undefined;
  #operations: ControlFile | undefined;
  #dropped: ControlFile | undefined;
  #retain: ControlFile | undefined;
  #lastRetain: Promise<unknown> | undefined;

  constructor(stream: Duplex, cacheUuid: string, clock: Clock, traffic: TrafficMeter) {
    this.#client = new StyxClient(stream);
    this.#clock = clock;
    this.#traffic = traffic;
    this.#cachePath = [CACHES_FOLDER, nameFromText(cacheUuid)];
    this.#root = this.#client.newFid();
    this.downloads = new Window(clock, () => this.#roundTripMs);
    this.uploads = new Window(clock, () => this.#roundTripMs);
    stream.on('data', (chunk: Buffer) => traffic.countReceived(chunk.length));
  }

  /** The shortest round trip that this session has seen. */
  get roundTripMs(): number {
    return this.#roundTripMs;
  }

  get isOpen(): boolean {
    return this.#client.isOpen;
  }

  /** Whether a query was sent a moment ago. A program that finds all it wants in the cache is no reason to prefetch. */
  get hasJustFetched(): boolean {
    return this.#clock.now() - this.#lastQueryMs < RECENT_QUERY_MS + 2 * this.#roundTripMs;
  }

  get bytesReceived(): number {
    return this.#client.bytesReceived;
  }

  /**
   * The handshake. For a cache that has connected before, it takes two round trips, the second of which also brings the
   * welcome and the first page.
   */
  async handshake(
    aname: string,
    hello: Hello & Omit<Preamble, 'guard'>,
    checkFirstIdentity?: (identity: Identity) => void,
  ): Promise<Identity> {
    const client = this.#client;
    await this.#explainRefusal(this.#timed(client.negotiate()), new NotAController());
    // Pipelined requests that depend on each other can crash a foreign server, so rule one out before sending any.
    if (client.dialect !== '9P2000.L' || client.ioLimit !== MAX_MSIZE - IOHDRSZ) throw new NotAController();
    const attached = markHandled(this.#timed(client.attach(this.#root, CONTROL_ANAME)));
    const isFirst = hello.journal === '';
    if (isFirst) await this.#explainRefusal(attached, new NotAController());
    this.#firstClockSample = this.readClock();
    const noSuchExport = new FsError('ENXIO', `it has no export named "${aname}", and no such subfolder`);
    const exported = markHandled(
      this.#explainRefusal(client.attach(client.newFid(), nameFromText(aname)), noSuchExport),
    );
    // A mistyped export name must not leave a new journal behind on the controller.
    if (isFirst && aname !== '')
      await exported.catch(async (error: unknown) => {
        // The identity says why the export is away, and whether the server is a standby.
        if (this.isOpen && hasCode(error, 'ENOTCONN')) await this.#readIdentity(attached);
        throw error;
      });
    const identity = markHandled(this.#readIdentity(attached));
    if (isFirst && checkFirstIdentity) checkFirstIdentity(await identity);
    this.#journal = this.#open([...this.#cachePath, JOURNAL_FILE], LinuxOpen.RDWR);
    // The reply is not awaited, to save a round trip. If the controller took the preamble, the first message shows it.
    void markHandled(
      this.#write(this.#journal, encode(preambleLayout, { ...hello, guard: PREAMBLE_GUARD }), PREAMBLE_OFFSET),
    );
    const greeted = markHandled(this.#write(this.#journal, encode(helloLayout, hello)));
    while (this.#journalReads.length < WAITING_JOURNAL_READS) this.#readJournal(hello.offset);

    const parsed = await identity;
    await exported;
    await greeted.catch((error: unknown) => {
      if (!this.isOpen || !hasCode(error, 'EACCES', 'EDQUOT')) throw error;
      if (hasCode(error, 'EACCES')) throw new OtherKeysJournal(this.#cachePath[1] as Name);
      throw new FsError('EACCES', 'it follows too many caches: see "jcfs caches" on the server');
    });
    return parsed;
  }

  /** The sample that the handshake has asked for. */
  get firstClockSample(): Promise<ClockSample | undefined> | undefined {
    return this.#firstClockSample;
  }

  readClock(): Promise<ClockSample | undefined> {
    return readClock(this.#client, this.#clock);
  }

  /** For a controller with the `group` capability. See `openGroupFile`. */
  openGroupFile(): () => Promise<GroupDescription> {
    return openGroupFile(this.#client);
  }

  /** The next journal message. `storedOffset` tells the controller that it may discard the journal up to there. */
  async nextMessage(storedOffset: number): Promise<JournalMessage> {
    this.#readJournal(storedOffset);
    return decode(journalMessageLayout, await (this.#journalReads.shift() as Promise<Buffer>));
  }

  /** For a session with a group's leader: lets the other members send the bytes of reads. */
  spreadReads(finder: LeaderFinder, aname: string): void {
    const [clock, traffic, { downloads }] = [this.#clock, this.#traffic, this];
    const askLeader = (query: Query): Promise<Fetched> => this.#fetch(query);
    this.#spreadReads = new SpreadReads({ finder, aname: nameFromText(aname), clock, traffic, downloads, askLeader });
  }

  /** For a read, `version` says what the members of a group have. The answer may be of another version all the same. */
  async query(query: Query, expectedBytes: number, version?: FileVersion): Promise<Answer> {
    this.#lastQueryMs = this.#clock.now();
    // The first round of a delta read mostly brings nothing, and would make any link look fast.
    const isGuess = query.kind === 'delta' && query.mayDescribe;
    const isStream = query.kind === 'read' || query.kind === 'delta';
    const end = isGuess ? this.downloads.reserve(expectedBytes) : this.downloads.begin(expectedBytes, isStream);
    let moved = { bytes: 0, wireBytes: 0 };
    try {
      const spread = query.kind === 'read' ? this.#spreadReads?.read(query, expectedBytes, version) : undefined;
      const { answer, bytes, wireBytes } = await (spread ?? this.#fetch(query));
      moved = { bytes, wireBytes };
      return answer;
    } finally {
      end(moved);
    }
  }

  async lease(request: LeaseRequest, signal?: AbortSignal): Promise<LeaseReply> {
    if (request.kind !== 'renew') this.#traffic.countRequest();
    return decode(leaseReplyLayout, await this.#exchange(LEASE_FILE, encode(leaseRequestLayout, request), signal));
  }

  async watch(request: WatchRequest): Promise<Changes> {
    return decode(changesLayout, await this.#exchange(WATCH_FILE, encode(watchRequestLayout, request)));
  }

  /** Resolves once the controller has processed the batch. The outcomes arrive in the journal. */
  async ship(batch: Batch, bytes: number, stamp = 0): Promise<void> {
    this.#traffic.countRequest();
    this.#operations ??= this.#open([...this.#cachePath, OPERATIONS_FILE], LinuxOpen.WRONLY);
    const packed = pack(batchLayout, batch, bytes, this.uploads.isSlow);
    const end = this.uploads.begin(bytes, batch.shipments.length <= bytes / (32 * KiB));
    await this.#write(this.#operations, packed, stamp).finally(() => end({ bytes, wireBytes: packed.length }));
  }

  /** Reports objects that the cache has evicted, so that the controller stops sending their records. */
  async drop(ids: number[]): Promise<void> {
    this.#traffic.countRequest();
    this.#dropped ??= this.#open([...this.#cachePath, DROPPED_FILE], LinuxOpen.WRONLY);
    await this.#write(this.#dropped, encode(droppedLayout, ids));
  }

  /** No program waits for this. So, like the renewal of a lease, it does not count as a request. */
  retain(request: RetainRequest): Promise<void> {
    this.#retain ??= this.#open([...this.#cachePath, RETAIN_FILE], LinuxOpen.WRONLY);
    const writing = this.#write(this.#retain, encode(retainLayout, request));
    this.#lastRetain = Promise.allSettled([writing]);
    return writing;
  }

  /** Resolves once every `retain` so far has ended. */
  async retentionSettled(): Promise<void> {
    await this.#lastRetain;
  }

  readRemoved(request: RemovedRead): Promise<Buffer> {
    this.#traffic.countRequest();
    return this.#exchange(REMOVED_FILE, encode(removedReadLayout, request));
  }

  close(reason?: FsError): void {
    this.#client.close(reason);
  }

  async #fetch(query: Query): Promise<Fetched> {
    this.#traffic.countRequest();
    const packed = await this.#exchange(FETCH_FILE, encode(queryLayout, { query, mayDeflate: this.downloads.isSlow }));
    const [answer, bytes] = unpack(answerLayout, packed);
    return { answer, bytes, wireBytes: packed.length };
  }

  /** Writes a request and reads its reply, in one round trip. Each exchange that is under way has a fid of its own. */
  async #exchange(name: Name, request: Buffer, signal?: AbortSignal): Promise<Buffer> {
    const idle = this.#idleFiles.get(name) ?? [];
    const file = idle.pop() ?? this.#open([...this.#cachePath, name], LinuxOpen.RDWR);
    try {
      const written = this.#timed(this.#write(file, request));
      const [, answer] = await Promise.all([written, this.#client.read(file.fid, 0, this.#client.ioLimit, signal)]);
      this.#idleFiles
        .set(name, this.#idleFiles.get(name) ?? idle)
        .get(name)
        ?.push(file);
      return answer;
    } catch (error) {
      this.#client.release(file.fid);
      throw error;
    }
  }

  #open(path: Name[], flags: number): ControlFile {
    const fid = this.#client.newFid();
    const steps = [this.#client.walk(this.#root, fid, path), this.#client.request('lopen', { fid, flags })];
    return { fid, ready: markHandled(Promise.all(steps)) };
  }

  async #write(file: ControlFile, bytes: Buffer, offset = 0): Promise<void> {
    this.#traffic.countSent(bytes.length);
    await Promise.all([file.ready, this.#client.write(file.fid, offset, bytes)]);
  }

  async #readIdentity(attached: Promise<unknown>): Promise<Identity> {
    const file = this.#open([IDENTITY_FILE], LinuxOpen.RDONLY);
    const read = Promise.all([attached, file.ready, this.#client.read(file.fid, 0, 4 * KiB)]);
    const [, , text] = await this.#explainRefusal(read, new NotAController());
    const identity = parseIdentity(text.toString());
    if (identity.unavailable !== undefined)
      throw new (isStandby(identity) ? NotTheLeader : ExportUnavailable)(identity.unavailable);
    return identity;
  }

  #readJournal(storedOffset: number): void {
    const { fid } = this.#journal as ControlFile;
    this.#journalReads.push(markHandled(this.#client.read(fid, storedOffset, this.#client.ioLimit)));
  }

  async #timed<T>(request: Promise<T>): Promise<T> {
    const startMs = this.#clock.now();
    const result = await request;
    this.#roundTripMs = Math.max(0, Math.min(this.#roundTripMs, this.#clock.now() - startMs));
    return result;
  }

  /** Replaces an error that the server returned with `meaning`. The error of a broken connection is left as it is. */
  #explainRefusal<T>(request: Promise<T>, meaning: FsError): Promise<T> {
    return request.catch((error: unknown) => {
      throw this.isOpen && !hasCode(error, 'ENOTCONN') ? meaning : error;
    });
  }
}

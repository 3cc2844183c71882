import { type AttributeChanges, type Attributes, isFile, type NewObject } from '../../base/attributes.js';
import { FsError, hasCode, toFsError, Unreachable, unless } from '../../base/errors.js';
import { type Name, NO_NAME } from '../../base/names.js';
import type { StyxClient } from '../../styx/client.js';
import { CONTROL_ANAME, NOFID, REOPEN_FOLDER } from '../../styx/constants.js';
import { ClassicCalls } from './classic-calls.js';
import { Connection, type ConnectionOptions, type Path } from './connection.js';
import type { DialectCalls, ForeignStat, OpenAccess } from './dialect.js';
import { ForeignFile } from './file.js';
import { KeptFids } from './kept-fids.js';
import { LinuxCalls } from './linux-calls.js';
import { MAX_MOVES, type Route } from './route.js';

/** Each stat in flight uses a fid, in addition to those in `KeptFids`. */
const STATS_AT_ONCE = 64;
/** From this round trip on, a wait for the link costs more than the work of a few extra requests. */
const DISTANT_ROUND_TRIP_MS = 5;

/** A `change` has one request that must not be carried out twice, and fails only if that or an earlier one does. */
export type Effect = 'read' | 'change';

interface Attached {
  connection: Connection;
  calls: DialectCalls;
  fids: KeptFids;
}

function valueOf<T>(result: PromiseSettledResult<T>): T {
  if (result.status === 'rejected') throw result.reason;
  return result.value;
}

async function releasedOnFailure<T>({ connection }: Attached, fid: number, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    connection.client.release(fid);
    throw error;
  }
}

/**
 * A client for any 9P server, which uses no journal. Objects are addressed by path, because the server's fids need not
 * follow a rename and do not outlive a connection. It reconnects on demand.
 */
export class ForeignServer {
  readonly traffic = { requests: 0, bytesSent: 0, bytesReceived: 0 };

  readonly #options: ConnectionOptions;
  readonly #route: Route | undefined;
  #attached: Attached | undefined;
  #connecting: Promise<Attached> | undefined;
  #isClosed = false;
  #failure: FsError | undefined;
  #failureListener: () => void = () => undefined;
  #connectedListener: (root: ForeignStat) => void = () => undefined;

  constructor({ dial, route, ...options }: Omit<ConnectionOptions, 'onRequest'> & { route?: Route | undefined }) {
    this.#route = route;
    const countingDial: typeof dial = () =>
      dial().on('data', (chunk: Buffer) => (this.traffic.bytesReceived += chunk.length));
    const onRequest = (dataBytes: number): void => {
      this.traffic.requests++;
      this.traffic.bytesSent += dataBytes;
    };
    this.#options = { ...options, dial: countingDial, onRequest };
  }

  /** Undefined while there is no connection. */
  get roundTripMs(): number | undefined {
    return this.#attached?.connection.roundTripMs;
  }

  /** Undefined while there is no connection. */
  get client(): StyxClient | undefined {
    return this.#attached?.connection.client;
  }

  get isController(): boolean {
    return this.#attached?.connection.isPipelining === true;
  }

  /** Whether a listing with stats takes one request. */
  get listsStats(): boolean {
    return this.#attached?.connection.listsStats === true;
  }

  /** Whether it pays to add requests to a flight for what may be wanted next. */
  get isDistantController(): boolean {
    const connection = this.#attached?.connection;
    return connection?.isPipelining === true && connection.roundTripMs >= DISTANT_ROUND_TRIP_MS;
  }

  /** Why the last connection ended or could not be made. Undefined while connected. */
  get failure(): FsError | undefined {
    return this.#failure;
  }

  /** Sets the listener that runs before each new connection is used. If it throws, the connection is closed. */
  onConnected(listener: (root: ForeignStat) => void): void {
    this.#connectedListener = listener;
  }

  /** Sets the listener that runs when a connection ends or cannot be made, except after `close`. */
  onFailure(listener: () => void): void {
    this.#failureListener = listener;
  }

  /** Connects, unless already connected. Unlike the other methods, it does not wrap a failure in `Unreachable`. */
  connect(): Promise<Attached> {
    if (this.#attached?.connection.client.isOpen) return Promise.resolve(this.#attached);
    this.#connecting ??= this.#connect().finally(() => (this.#connecting = undefined));
    return this.#connecting;
  }

  close(): void {
    this.#isClosed = true;
    this.#route?.stop();
    this.#attached?.connection.client.close();
  }

  /** The dialect's calls on the current connection, for requests that this class has nothing to add to. */
  async calls(): Promise<DialectCalls> {
    return (await this.#ensureConnected()).calls;
  }

  /** Like `calls`, for work that is repeated as by `repeating`. */
  call<T>(effect: Effect, work: (calls: DialectCalls) => Promise<T>): Promise<T> {
    return this.repeating(effect, async () => work(await this.calls()));
  }

  /**
   * Runs the work, and again with a group's next leader if the connection ends first. A change is repeated only if the last
   * leader has said that it was not carried out.
   */
  repeating<T>(effect: Effect, work: () => Promise<T>, moves = 0): Promise<T> {
    const route = this.#route;
    if (!route) return work();
    return work().catch((error: unknown) => {
      const isSafe = error instanceof Unreachable && (effect === 'read' || hasCode(error.cause, 'EREMCHG'));
      const connection = this.#attached?.connection;
      const hasNext = route.isMoving || (connection?.isLeader === true && connection.client.isOpen);
      if (!isSafe || !hasNext || moves === MAX_MOVES) throw error;
      return this.repeating(effect, work, moves + 1);
    });
  }

  /** Resolves to undefined if there is no object at the path. */
  stat(path: Path): Promise<ForeignStat | undefined> {
    return this.repeating('read', async () => {
      const { fids } = await this.#ensureConnected();
      const found = await unless(['ENOENT', 'ENOTDIR'], fids.walkAndStat(path));
      if (found) fids.keep(path, found.fid);
      return found?.stat;
    });
  }

  /**
   * For a name that `stat` did not find in a folder: throws if the real reason is that the folder may not be searched. Only
   * a walk of one name gives its errno, so that takes more requests, which are sent only if the folder's mode suggests it.
   */
  async checkSearchable(folder: Path, name: Name, { mode, uid }: Attributes): Promise<void> {
    const { connection } = await this.#ensureConnected();
    const neededBits = uid === connection.account.uid ? 0o100 : 0o011;
    if (connection.isPipelining || folder.length === 0 || (mode & neededBits) === neededBits) return;
    const walk = async (fid: number): Promise<void> => connection.client.release(await connection.walk([name], fid));
    await unless(['ENOENT', 'ENOTDIR'], connection.withFid(folder, walk));
  }

  readLink(path: Path): Promise<Name> {
    return this.repeating('read', () => this.#withFid(path, (calls, fid) => calls.readLink(fid)));
  }

  /**
   * Fails with ESTALE if the object at the path no longer has that backing id. Resolves to the new stat, if that costs no
   * round trip.
   */
  change(path: Path, backingId: string, changes: AttributeChanges): Promise<ForeignStat | undefined> {
    return this.repeating('change', async () => {
      const { connection, calls } = await this.#ensureConnected();
      return connection.withFid(path, async (fid) => {
        if ((await calls.stat(fid)).backingId !== backingId) throw new FsError('ESTALE');
        return (await connection.withExtra(calls.change(fid, changes), () => calls.stat(fid)))[1];
      });
    });
  }

  /** Also resolves to the folder's own stat, if that costs no round trip. */
  async listWithStats(
    path: Path,
    backingId: string,
  ): Promise<{ found: Map<Name, ForeignStat>; own: ForeignStat | undefined }> {
    const { entries: listed, own } = await this.call('read', (calls) => calls.list(path, backingId));
    const found = new Map<Name, ForeignStat>();
    const statRest = async (): Promise<void> => {
      for (let entry = listed.pop(); entry; entry = listed.pop()) {
        const stat = entry.stat ?? (await this.stat([...path, entry.name]));
        if (stat) found.set(entry.name, stat);
      }
    };
    await Promise.all(Array.from({ length: Math.min(STATS_AT_ONCE, listed.length) }, statRest));
    return { found, own };
  }

  /**
   * Opens the file at a path. `shouldOpen` first gets the file's stat, and may throw. If it returns false, nothing is
   * opened and the result is undefined.
   */
  open(
    path: Path,
    access: OpenAccess,
    shouldOpen: (stat: ForeignStat) => boolean,
    signal?: AbortSignal,
  ): Promise<ForeignFile | undefined> {
    return this.repeating(access.truncate ? 'change' : 'read', async () => {
      const attached = await this.#ensureConnected();
      const { connection, calls, fids } = attached;
      const { fid, stat } = await fids.walkAndStat(path);
      const opened = await releasedOnFailure(
        attached,
        fid,
        async () => shouldOpen(stat) && calls.open(fid, access, signal),
      );
      if (opened) return new ForeignFile(connection, calls, fid, opened);
      fids.keep(path, fid);
      return undefined;
    });
  }

  /**
   * Like `open`, for a controller and an open that changes nothing. It takes one round trip, and also brings the file's first
   * bytes. Resolves to undefined, without calling `vet`, for any other server.
   */
  openAtOnce(
    path: Path,
    access: OpenAccess,
    headBytes: number,
    vet: (stat: ForeignStat) => unknown,
  ): Promise<{ file: ForeignFile; head: Buffer | undefined } | undefined> {
    return this.repeating('read', async () => {
      const { connection, calls } = await this.#ensureConnected();
      if (!connection.isPipelining) return undefined;
      const [fid, { opened, head }] = await connection.walkThen(path, async (walked) => {
        const [stat, open, read] = await Promise.allSettled([
          calls.stat(walked),
          calls.open(walked, access),
          headBytes > 0 ? connection.request('read', { fid: walked, offset: 0n, count: headBytes }) : undefined,
        ]);
        vet(valueOf(stat));
        return { opened: valueOf(open), head: read.status === 'fulfilled' ? read.value?.data : undefined };
      });
      return { file: new ForeignFile(connection, calls, fid, opened), head };
    });
  }

  /**
   * Opens a file that an earlier leader of the group had open, wherever it has moved and whatever its mode has become.
   * Resolves to undefined if the server is no group's leader now.
   */
  reopen(id: bigint, access: OpenAccess): Promise<{ file: ForeignFile; stat: ForeignStat } | undefined> {
    return this.repeating('read', async () => {
      const attached = await this.#ensureConnected();
      const { connection, calls } = attached;
      if (!connection.isLeader) return undefined;
      const fid = connection.client.newFid();
      return releasedOnFailure(attached, fid, async () => {
        await connection.request('attach', { fid, afid: NOFID, uname: NO_NAME, aname: CONTROL_ANAME });
        const names = [REOPEN_FOLDER, String(id) as Name];
        const { qids } = await connection.request('walk', { fid, newfid: fid, names });
        if (qids.length < names.length) throw new FsError('ESTALE');
        const [stat, opened] = await Promise.all([calls.stat(fid), calls.open(fid, access)]);
        return { file: new ForeignFile(connection, calls, fid, opened), stat };
      });
    });
  }

  /** Also resolves to the new file's stat, if that costs no round trip. */
  createFile(
    folder: Path,
    name: Name,
    mode: number,
    access: OpenAccess,
  ): Promise<{ file: ForeignFile; stat: ForeignStat | undefined }> {
    return this.repeating('change', async () => {
      const { connection, calls } = await this.#ensureConnected();
      const [fid, [opened, stat]] = await connection.walkThen(folder, (walked) =>
        connection.withExtra(calls.createFile(walked, name, mode, access), () => calls.stat(walked)),
      );
      return { file: new ForeignFile(connection, calls, fid, opened), stat };
    });
  }

  /** Resolves to the new object's stat, if that costs no round trip. */
  async create(folder: Path, name: Name, what: NewObject): Promise<ForeignStat | undefined> {
    if (!isFile(what.mode)) return this.call('change', (calls) => calls.create(folder, name, what));
    const { file, stat } = await this.createFile(folder, name, what.mode, { read: false, write: true });
    file.close();
    return stat;
  }

  /** 9P has no RENAME_NOREPLACE. Without `mayReplace` the target is checked first, which is not atomic. */
  async rename(folder: Path, name: Name, toFolder: Path, toName: Name, mayReplace: boolean): Promise<void> {
    if (!mayReplace && (await this.stat([...toFolder, toName]))) throw new FsError('EEXIST');
    await this.call('change', (calls) => calls.rename(folder, name, toFolder, toName));
  }

  async #withFid<T>(path: Path, work: (calls: DialectCalls, fid: number) => Promise<T>): Promise<T> {
    const { connection, calls } = await this.#ensureConnected();
    return connection.withFid(path, (fid) => work(calls, fid));
  }

  /** Connects on demand. After a timeout, callers fail at once while the reconnection goes on in the background. */
  #ensureConnected(): Promise<Attached> {
    const connecting = this.connect().catch((error: unknown) => Promise.reject(new Unreachable(error)));
    if (!hasCode(this.#failure, 'ETIMEDOUT') || this.#route?.isMoving) return connecting;
    connecting.catch(() => undefined);
    return Promise.reject(new Unreachable(this.#failure));
  }

  async #connect(): Promise<Attached> {
    try {
      return await (this.#route?.connect(() => this.#attach()) ?? this.#attach());
    } catch (error) {
      this.#fail(toFsError(error instanceof Unreachable ? error.cause : error));
      throw error;
    }
  }

  async #attach(): Promise<Attached> {
    let connection: Connection | undefined;
    try {
      if (this.#isClosed) throw new FsError('ENOTCONN');
      connection = await Connection.open(this.#options);
      const calls = connection.dialect === '9P2000.L' ? new LinuxCalls(connection) : new ClassicCalls(connection);
      const [root, checked] = await Promise.all([
        connection.withFid([], (fid) => calls.stat(fid)),
        this.#route?.check(connection.client, connection.isPipelining),
      ]);
      if (this.#isClosed) throw new FsError('ENOTCONN');
      this.#connectedListener(root);
      checked?.follow();
      if (checked?.isLeader) connection.noteLeader();
      const attached = (this.#attached = { connection, calls, fids: new KeptFids(connection, calls) });
      this.#failure = undefined;
      void connection.client.closed.then((reason) => {
        if (this.#attached === attached) this.#fail(reason);
        // The failure is kept, and goes to the calls that wait.
        if (this.#route?.isMoving) this.connect().catch(() => undefined);
      });
      return attached;
    } catch (error) {
      connection?.client.close();
      throw error;
    }
  }

  #fail(reason: FsError): void {
    this.#attached = undefined;
    this.#failure = reason;
    if (!this.#isClosed) this.#failureListener();
  }
}

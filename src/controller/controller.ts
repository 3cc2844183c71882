import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import { mayReadAnything, protectsHardLinks } from '../tree/local-rights.js';
import { MiB } from '../base/bytes.js';
import { type Cancel, type Clock, every } from '../base/clock.js';
import { FsError, Unreachable } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { CONTROL_ANAME, PROTOCOL_VERSION } from '../journal/control-tree.js';
import type { GroupSource } from '../journal/group.js';
import { CAPABILITIES, type Identity } from '../journal/identity.js';
import { ServerConnection } from '../styx/server/connection.js';
import type { Service } from '../styx/server/service.js';
import type { Tree } from '../tree/tree.js';
import { controlTree } from './9p/control-files.js';
import { type Context, createContext } from './context.js';
import { Attachments } from './9p/attachments.js';
import { Drain } from './9p/drain.js';
import { closeAtExpiry } from './9p/expiry.js';
import { GroupFile } from './9p/group-file.js';
import { StockLocks } from './9p/stock-locks.js';
import { Sequencer } from './apply/sequencer.js';
import { Scanner } from './jobs/scanner.js';
import { type AuditEvent, KEYLESS, MAX_CONNECTIONS, type Peer } from './peer.js';
import type { Replication } from './replication.js';
import { type CacheSummary, Sessions } from './session/sessions.js';
import { ControllerState } from './state/state.js';
import { STATE_FILE } from './state/schema.js';

export { MAX_CONNECTIONS, STATE_FILE };
const MINUTE_MS = 60_000;
const COMPACT_MS = 10_000;
const ROOT_CHECK_MS = 2000;
const DEFAULT_MAX_JOURNAL_BYTES = 256 * MiB;
export const DEFAULT_SCAN_INTERVAL_MS = 5 * MINUTE_MS;
const DEFAULT_MAX_ABSENCE_MS = 90 * 24 * 60 * MINUTE_MS;

export interface ControllerOptions {
  /** The files to serve. The controller closes the tree, even if it fails to start. */
  tree: Tree;
  stateDir: string;
  clock: Clock;
  log: Log;
  /** Accepts the tree's root as the export, even if it is not the folder that the state describes. */
  acceptRoot?: boolean;
  readOnly?: boolean;
  trustIds?: boolean;
  scanIntervalMs?: number;
  /** A cache that stays away for longer than this is forgotten, and resyncs when it returns. */
  maxAbsenceMs?: number;
  /** While the journal is larger than this, the absent cache that is furthest behind is forgotten too. */
  maxJournalBytes?: number;
  /** Is told of each change ahead of it. If it throws, the change is refused. */
  audit?: (event: AuditEvent) => void;
  /** Present if the controller is the leader of a server group. */
  group?: GroupSource;
  replication?: Replication;
}

function identityOf(
  state: ControllerState,
  { readOnly = false, trustIds = false, tree, group }: ControllerOptions,
): Identity {
  const uid = process.geteuid?.() ?? 0;
  const gid = process.getegid?.() ?? 0;
  const groups = [...new Set([gid, ...(process.getgroups?.() ?? [])])];
  return {
    jcfs: PROTOCOL_VERSION,
    export: state.export,
    readOnly,
    trustIds,
    uid,
    gid,
    groups,
    readsAll: (uid !== 0 && mayReadAnything()) || undefined,
    protectsLinks: (uid !== 0 && protectsHardLinks()) || undefined,
    lacks: tree.lacks ?? [],
    capabilities: group ? [...CAPABILITIES, 'group'] : CAPABILITIES,
  };
}

/** Serves one tree to caches and to stock 9P clients. It owns the connections and the periodic background work. */
export class Controller {
  readonly #context: Context;
  readonly #sessions: Sessions;
  readonly #stockLocks: StockLocks;
  readonly #groupFile: GroupFile | undefined;
  readonly #drain: Drain | undefined;
  readonly #connections: Map<ServerConnection, Peer>;
  readonly #scannerDone: Promise<void>;
  readonly #stopCompacting: Cancel;
  readonly #stopCheckingRoot: Cancel;
  readonly #replication: Replication | undefined;
  #isClosing = false;
  #lastConnection = 0;

  private constructor(context: Context, connections: Map<ServerConnection, Peer>, options: ControllerOptions) {
    this.#connections = connections;
    this.#context = context;
    this.#replication = options.replication;
    this.#sessions = new Sessions(context);
    this.#stockLocks = new StockLocks(context, this.#sessions.leases);
    this.#groupFile = options.group && new GroupFile(options.group);
    this.#drain = this.#groupFile && new Drain(context.clock, this.#groupFile);
    const { jobs, durability, state } = context;
    jobs.trust.onUnreachable(() => {
      this.#endAllSessions();
      context.retained.releaseAll();
    });
    durability.onLoss(() => this.#endAllSessions());
    state.onJobsUndone(() => this.#endAllSessions());
    context.durability.start();
    const recover = async (): Promise<void> => {
      await jobs.runAlone(() => Sequencer.recover(context));
      await jobs.runUntrusted(() => durability.recover());
    };
    const { scanIntervalMs: intervalMs = DEFAULT_SCAN_INTERVAL_MS, replication } = options;
    const scanning = { intervalMs, recover, wantsAll: replication !== undefined, isCurrent: replication?.isCurrent };
    this.#scannerDone = new Scanner(context, jobs, scanning).run();
    // A failure can be ignored here, since the next job meets it again. A tree without `attach` is an upstream 9P
    // server, which reports by itself when it is unreachable.
    this.#stopCheckingRoot = every(context.clock, ROOT_CHECK_MS, () => {
      if (context.jobs.trust.isTrusted && context.tree.attach) context.jobs.checkRoot().catch(() => undefined);
    });
    const maxAbsenceMs = options.maxAbsenceMs ?? DEFAULT_MAX_ABSENCE_MS;
    this.#stopCompacting = every(context.clock, Math.max(100, Math.min(COMPACT_MS, maxAbsenceMs)), () => {
      this.#sessions
        .compact(maxAbsenceMs, options.maxJournalBytes ?? DEFAULT_MAX_JOURNAL_BYTES)
        .then(() => context.retained.sweep())
        .catch((error: unknown) => {
          if (!context.jobs.isClosed && !context.jobs.trust.unreachable)
            context.log.error({ err: error }, 'could not compact the journal');
        });
    });
  }

  static async start(options: ControllerOptions): Promise<Controller> {
    const { tree, stateDir, clock, log } = options;
    let state: ControllerState | undefined;
    try {
      mkdirSync(stateDir, { recursive: true, mode: 0o700 });
      state = new ControllerState(join(stateDir, STATE_FILE), tree.location, options.replication?.database);
      const connections = new Map<ServerConnection, Peer>();
      const context = {
        ...createContext({ tree, state, clock, log }, identityOf(state, options), () => connections.size > 1),
        audit: options.audit,
      };
      options.replication?.attach(context);
      const { location } = state.exportRecord;
      // A controller that has served this location before starts without its export, and waits for it to return.
      const mayWait = !options.acceptRoot && !state.isNew && location === tree.location;
      await context.jobs.attach(options.acceptRoot).catch((error: unknown) => {
        if (!(error instanceof Unreachable)) throw error;
        if (!mayWait) throw error.cause;
      });
      // Caches are about to receive the new journal's UUID, so it must survive a power cut.
      await state.makeDurable();
      return new Controller(context, connections, options);
    } catch (error) {
      state?.close();
      tree.close();
      throw error;
    }
  }

  accept(stream: Duplex, peer = KEYLESS): void {
    stream.on('error', () => undefined);
    void this.#context.jobs.probeExport().then(() => this.#serve(stream, peer));
  }

  disconnect(matches: (peer: Peer) => boolean): void {
    for (const [connection, peer] of this.#connections) if (matches(peer)) connection.close();
  }

  get location(): string {
    return this.#context.tree.location;
  }

  /** Why the export cannot be served at present. Undefined while it can. */
  get unavailable(): string | undefined {
    return this.#context.jobs.trust.unreachable;
  }

  /** Accepts the folder that is at the export's location as the export. */
  async acceptRoot(): Promise<void> {
    await this.#context.jobs.attach(true).catch((error: unknown) => {
      throw error instanceof Unreachable ? error.cause : error;
    });
    await this.#context.state.makeDurable();
    // The write verifier may have changed with the folder, and caches learn it only in a handshake.
    this.#endAllSessions();
  }

  caches(): CacheSummary[] {
    return this.#sessions.list();
  }

  forgetCaches(matches: (cache: { uuid: string; keyId: string }) => boolean): Promise<number> {
    return this.#sessions.forget(matches);
  }

  get counts(): { connections: number; journalOffset: number } {
    return { connections: this.#connections.size, journalOffset: this.#context.state.head };
  }

  /**
   * Call it just before `close`, for a handover. Plain 9P requests that are under way finish, and later ones fail with
   * EREMCHG, which tells mounts to repeat them at the next leader. It takes at most about 5 s, and cannot be undone.
   */
  async drain(): Promise<void> {
    await this.#drain?.run();
  }

  async close(): Promise<void> {
    const context = this.#context;
    this.#isClosing = true;
    this.#stopCompacting();
    this.#stopCheckingRoot();
    const connections = [...this.#connections.keys()];
    for (const connection of connections) connection.close();
    this.#sessions.leases.handOver();
    const finished = Promise.all(connections.map((connection) => connection.finished));
    // While the catalog is untrusted, requests wait for the scan, and end only when the job runner is closed.
    if (context.jobs.trust.isTrusted) await finished;
    // This flush lets caches continue their journals after a reboot. If it fails, they ship their unflushed operations
    // again.
    if (context.jobs.trust.isTrusted && !context.durability.unflushed.isEmpty)
      await context.durability.sync().catch(() => undefined);
    // If this cannot be stored, a reboot only costs the caches a scrub.
    if (context.jobs.trust.isTrusted)
      await context.jobs.runUntrusted(() => context.root.detach()).catch(() => undefined);
    context.durability.stop();
    await context.jobs.close();
    await Promise.all([finished, this.#scannerDone]);
    this.#sessions.leases.close();
    await this.#replication?.finish();
    context.state.close();
    context.tree.close();
  }

  #endAllSessions(): void {
    this.#sessions.stopAll();
    this.disconnect(() => true);
  }

  #serve(stream: Duplex, peer: Peer): void {
    const { log } = this.#context;
    if (stream.destroyed || this.#isClosing || this.#drain?.hasBegun) return void stream.destroy();
    if (this.#connections.size >= MAX_CONNECTIONS) {
      log.info({}, 'turned a client away: too many connections');
      return void stream.destroy();
    }
    const connection = new ServerConnection(stream, this.#service(peer, stream), log);
    this.#connections.set(connection, peer);
    void connection.finished.then(() => this.#connections.delete(connection));
    if (this.#drain) stream.once('close', () => this.#drain?.noteEnded(stream));
    closeAtExpiry(connection, peer, this.#context.clock);
  }

  #service(peer: Peer, stream: Duplex): Service {
    const context = this.#context;
    const { tree, clock } = context;
    const attachments = new Attachments(context, peer, this.#stockLocks, () => stream.destroy());
    const drain = this.#drain;
    const control = controlTree(
      attachments,
      this.#sessions,
      { peer, number: ++this.#lastConnection },
      this.#groupFile?.fileFor(peer),
    );
    return {
      attach: async (aname) => {
        if (aname === CONTROL_ANAME) return control;
        if (drain?.hasBegun) throw new FsError('ENOTCONN');
        return attachments.attach(aname);
      },
      ...(drain && { guard: (node, handle) => drain.guard(stream, node, handle) }),
      diskSpace: () => tree.diskSpace(),
      now: () => clock.stamp(),
    };
  }
}

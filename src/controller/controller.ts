import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import { MiB } from '../base/bytes.js';
import { type Cancel, type Clock, every } from '../base/clock.js';
import { FsError, Unreachable } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { nameFromText } from '../base/names.js';
import { CONTROL_ANAME, PROTOCOL_VERSION } from '../journal/control-tree.js';
import { CAPABILITIES, type Identity } from '../journal/identity.js';
import { ServerConnection } from '../styx/server/connection.js';
import type { Service } from '../styx/server/service.js';
import type { Tree } from '../tree/tree.js';
import { controlTree } from './9p/control-files.js';
import { type Context, createContext } from './context.js';
import { Editor } from './apply/editor.js';
import { type Client, ExportNode } from './9p/export-node.js';
import { Sequencer } from './apply/sequencer.js';
import { Scanner } from './jobs/scanner.js';
import { KEYLESS, type Peer } from './peer.js';
import { type CacheSummary, Sessions } from './session/sessions.js';
import { ControllerState } from './state/state.js';
import { ROOT_ID } from './state/catalog.js';
import { STATE_FILE } from './state/schema.js';
import { NO_CACHE } from './tracking/versions.js';

export { STATE_FILE };
export const MAX_CONNECTIONS = 1024;
const MINUTE_MS = 60_000;
const COMPACT_MS = 10_000;
const ROOT_CHECK_MS = 2000;
const DEFAULT_MAX_JOURNAL_BYTES = 256 * MiB;
const DEFAULT_SCAN_INTERVAL_MS = 5 * MINUTE_MS;
const DEFAULT_MAX_ABSENCE_MS = 90 * 24 * 60 * MINUTE_MS;

export interface ControllerOptions {
  /** The controller closes it. */
  tree: Tree;
  stateDir: string;
  clock: Clock;
  log: Log;
  /** Takes the tree for the export, whatever folder it is. */
  acceptRoot?: boolean;
  readOnly?: boolean;
  trustIds?: boolean;
  scanIntervalMs?: number;
  /** A cache that stays away longer is forgotten, and revalidates when it returns. */
  maxAbsenceMs?: number;
  /** While the journal is larger, the absent cache that holds most of it back is forgotten too. */
  maxJournalBytes?: number;
}

function identityOf(state: ControllerState, { readOnly = false, trustIds = false, tree }: ControllerOptions): Identity {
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
    lacks: tree.lacks ?? [],
    capabilities: CAPABILITIES,
  };
}

/** Serves one tree to caches and to stock 9P clients. */
export class Controller {
  readonly #context: Context;
  readonly #sessions: Sessions;
  readonly #connections = new Map<ServerConnection, Peer>();
  readonly #scannerDone: Promise<void>;
  readonly #stopCompacting: Cancel;
  readonly #stopCheckingRoot: Cancel;
  #isClosing = false;

  private constructor(context: Context, options: ControllerOptions) {
    this.#context = context;
    this.#sessions = new Sessions(context);
    const { jobs, durability, state } = context;
    jobs.onUnreachable(() => this.#endAllSessions());
    durability.onLoss(() => this.#endAllSessions());
    state.onJobsUndone(() => this.#endAllSessions());
    context.durability.start();
    const recover = async (): Promise<void> => {
      await jobs.runUntrusted(() => Sequencer.recover(context));
      await jobs.runUntrusted(() => durability.recover());
    };
    this.#scannerDone = new Scanner(context, jobs, options.scanIntervalMs ?? DEFAULT_SCAN_INTERVAL_MS, recover).run();
    // The next job meets whatever went wrong here. An upstream server says by itself when it is away.
    this.#stopCheckingRoot = every(context.clock, ROOT_CHECK_MS, () => {
      if (context.jobs.isTrusted && context.tree.attach) context.jobs.checkRoot().catch(() => undefined);
    });
    const maxAbsenceMs = options.maxAbsenceMs ?? DEFAULT_MAX_ABSENCE_MS;
    this.#stopCompacting = every(context.clock, Math.max(100, Math.min(COMPACT_MS, maxAbsenceMs)), () => {
      this.#sessions
        .compact(maxAbsenceMs, options.maxJournalBytes ?? DEFAULT_MAX_JOURNAL_BYTES)
        .catch((error: unknown) => {
          if (!context.jobs.isClosed && !context.jobs.unreachable)
            context.log.error({ err: error }, 'could not compact the journal');
        });
    });
  }

  static async start(options: ControllerOptions): Promise<Controller> {
    const { tree, stateDir, clock, log } = options;
    let state: ControllerState | undefined;
    try {
      mkdirSync(stateDir, { recursive: true, mode: 0o700 });
      state = new ControllerState(join(stateDir, STATE_FILE), tree.location);
      const context = createContext({ tree, state, clock, log }, identityOf(state, options));
      const { location } = state.exportRecord;
      if (options.acceptRoot && location !== tree.location)
        throw new FsError('EINVAL', `that state belongs to the export ${location}: give another --state-dir`);
      const mayWait = !options.acceptRoot && !state.isNew && location === tree.location;
      await context.jobs.attach(options.acceptRoot).catch((error: unknown) => {
        if (!(error instanceof Unreachable)) throw error;
        if (!mayWait) throw error.cause;
      });
      // Caches are about to hear of this journal, and a power cut must not take it back.
      await state.makeDurable();
      return new Controller(context, options);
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

  /** Why it serves nothing at present. */
  get unavailable(): string | undefined {
    return this.#context.jobs.unreachable;
  }

  /** Takes the folder that is now at the export's location for the export. */
  async acceptRoot(): Promise<void> {
    await this.#context.jobs.attach(true).catch((error: unknown) => {
      throw error instanceof Unreachable ? error.cause : error;
    });
    await this.#context.state.makeDurable();
    // The write verifier may have changed with the folder.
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

  async close(): Promise<void> {
    const context = this.#context;
    this.#isClosing = true;
    this.#stopCompacting();
    this.#stopCheckingRoot();
    const connections = [...this.#connections.keys()];
    for (const connection of connections) connection.close();
    const finished = Promise.all(connections.map((connection) => connection.finished));
    // Requests that wait for the first scan end only when the core does.
    if (context.jobs.isTrusted) await finished;
    // Caches can then go on with their journals after a reboot. If this fails, they send their work again.
    if (context.jobs.isTrusted && !context.durability.unflushed.isEmpty)
      await context.durability.sync().catch(() => undefined);
    context.durability.stop();
    await context.jobs.close();
    await Promise.all([finished, this.#scannerDone]);
    this.#sessions.leases.close();
    context.state.close();
    context.tree.close();
  }

  #endAllSessions(): void {
    this.#sessions.stopAll();
    this.disconnect(() => true);
  }

  #serve(stream: Duplex, peer: Peer): void {
    const { log } = this.#context;
    if (stream.destroyed || this.#isClosing) return void stream.destroy();
    if (this.#connections.size >= MAX_CONNECTIONS) {
      log.info({}, 'turned a client away: too many connections');
      return void stream.destroy();
    }
    const connection = new ServerConnection(stream, this.#service(peer), log);
    this.#connections.set(connection, peer);
    void connection.finished.then(() => this.#connections.delete(connection));
  }

  #service(peer: Peer): Service {
    const context = this.#context;
    const { tree, clock } = context;
    const client: Client = { context, peer, editor: new Editor(context, NO_CACHE, peer) };
    const control = controlTree(client, this.#sessions);
    const location = nameFromText(tree.location);
    return {
      attach: async (aname) => {
        if (aname === CONTROL_ANAME) return control;
        context.jobs.checkAvailable();
        // diod's clients name an export by its path.
        if (!['', '/', location, location.slice(1)].includes(aname)) throw new FsError('ENOENT');
        return ExportNode.withId(client, ROOT_ID);
      },
      diskSpace: () => tree.diskSpace(),
      now: () => clock.stamp(),
    };
  }
}

import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import { MiB } from '../base/bytes.js';
import { type Cancel, type Clock, every } from '../base/clock.js';
import { FsError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { nameFromText } from '../base/names.js';
import { CONTROL_ANAME, PROTOCOL_VERSION } from '../journal/control-tree.js';
import type { Identity } from '../journal/identity.js';
import { ServerConnection } from '../styx/server/connection.js';
import type { Service } from '../styx/server/service.js';
import type { Tree } from '../tree/tree.js';
import { controlTree } from './control-files.js';
import { Core } from './core.js';
import { Durability } from './durability.js';
import { Editor } from './editor.js';
import { type ExportContext, ExportNode } from './export-node.js';
import { Intake } from './intake.js';
import { Scanner } from './scanner.js';
import { Sessions } from './sessions.js';
import { ControllerState } from './state.js';
import { ROOT_ID } from './state-catalog.js';
import { NO_CACHE } from './versions.js';

const MINUTE_MS = 60_000;
const TIDY_MS = 10_000;
const DEFAULT_MAX_JOURNAL_BYTES = 256 * MiB;
const DEFAULT_SCAN_INTERVAL_MS = 5 * MINUTE_MS;
const DEFAULT_MAX_ABSENCE_MS = 90 * 24 * 60 * MINUTE_MS;

export interface ControllerOptions {
  /** The controller closes it. */
  tree: Tree;
  stateDir: string;
  clock: Clock;
  log: Log;
  readOnly?: boolean;
  trustIds?: boolean;
  scanIntervalMs?: number;
  /** A cache that stays away longer is forgotten, and revalidates when it returns. */
  maxAbsenceMs?: number;
  /** While the journal is larger, the absent cache that holds most of it back is forgotten too. */
  maxJournalBytes?: number;
}

function identityOf(state: ControllerState, { readOnly = false, trustIds = false }: ControllerOptions): Identity {
  const uid = process.geteuid?.() ?? 0;
  const gid = process.getegid?.() ?? 0;
  const groups = [...new Set([gid, ...(process.getgroups?.() ?? [])])];
  return { jcfs: PROTOCOL_VERSION, export: state.export, readOnly, trustIds, uid, gid, groups };
}

/** Serves one tree to caches and to stock 9P clients. */
export class Controller {
  readonly #context: ExportContext;
  readonly #sessions: Sessions;
  readonly #connections = new Set<ServerConnection>();
  readonly #scanning: Promise<void>;
  readonly #stopTidying: Cancel;

  private constructor(core: Core, options: ControllerOptions) {
    const durability = new Durability(core);
    this.#context = { core, durability, editor: new Editor(core, durability, NO_CACHE) };
    this.#sessions = new Sessions(core, durability);
    this.#scanning = new Scanner(core, options.scanIntervalMs ?? DEFAULT_SCAN_INTERVAL_MS, () =>
      Intake.recover(core, durability),
    ).run();
    const maxAbsenceMs = options.maxAbsenceMs ?? DEFAULT_MAX_ABSENCE_MS;
    this.#stopTidying = every(core.clock, Math.max(100, Math.min(TIDY_MS, maxAbsenceMs)), () => {
      this.#sessions
        .tidy(maxAbsenceMs, options.maxJournalBytes ?? DEFAULT_MAX_JOURNAL_BYTES)
        .catch((error: unknown) => {
          if (!core.isClosed) core.log.error({ err: error }, 'could not compact the journal');
        });
    });
  }

  static async start(options: ControllerOptions): Promise<Controller> {
    const { tree, stateDir, clock, log } = options;
    let state: ControllerState | undefined;
    try {
      mkdirSync(stateDir, { recursive: true, mode: 0o700 });
      state = new ControllerState(join(stateDir, 'state.db'), tree.location);
      const core = new Core(tree, state, identityOf(state, options), clock, log);
      await core.runUntrusted(() => core.observer.observeRoot());
      // Caches are about to hear of this journal, and a power cut must not take it back.
      await state.makeDurable();
      return new Controller(core, options);
    } catch (error) {
      state?.close();
      tree.close();
      throw error;
    }
  }

  accept(stream: Duplex): void {
    const connection = new ServerConnection(stream, this.#service(), this.#context.core.log);
    this.#connections.add(connection);
    void connection.finished.then(() => this.#connections.delete(connection));
  }

  async close(): Promise<void> {
    const { core } = this.#context;
    this.#stopTidying();
    const connections = [...this.#connections];
    for (const connection of connections) connection.close();
    const finished = Promise.all(connections.map((connection) => connection.finished));
    // Requests that wait for the first scan end only when the core does.
    if (core.isTrusted) await finished;
    await core.close();
    await Promise.all([finished, this.#scanning]);
    core.state.close();
    core.tree.close();
  }

  #service(): Service {
    const { tree, clock } = this.#context.core;
    const control = controlTree(this.#context, this.#sessions);
    const location = nameFromText(tree.location);
    return {
      attach: async (aname) => {
        if (aname === CONTROL_ANAME) return control;
        // diod's clients name an export by its path.
        if (!['', '/', location, location.slice(1)].includes(aname)) throw new FsError('ENOENT');
        return ExportNode.withId(this.#context, ROOT_ID);
      },
      diskSpace: () => tree.diskSpace(),
      now: () => clock.stamp(),
    };
  }
}

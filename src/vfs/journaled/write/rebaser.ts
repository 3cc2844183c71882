/**
 * Keeps a new data version from being a conflict while the content is the same. When the controller refuses an
 * operation for its version, shipping pauses while the file's base is checked. If the base holds, the file takes the
 * server's version. Either way the operation is shipped again, and if it is refused again, that is a conflict.
 */
import { isFile } from '../../../base/attributes.js';
import { isExpected } from '../../../base/errors.js';
import { forEachAtOnce } from '../../../base/waiting.js';
import type { Operation, Refusal, RefusalReason } from '../../../journal/operations.js';
import type { Session } from '../../../remote/session.js';
import { modeOf } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import { serverFieldsOf } from '../../cache/merger.js';
import { BaseCheck } from './base-check.js';
import type { OplogRow } from '../../../store/oplog.js';
import type { Settler } from './writeback.js';

const FILES_AT_ONCE = 32;
/** A file that is touched again and again while it is checked ends as a conflict. */
const MAX_CHECKS = 3;

function outdatedFileOf(operation: Operation, reason: RefusalReason): number | undefined {
  if (reason === 'changed') return 'node' in operation ? operation.node : undefined;
  return reason === 'taken' && operation.kind === 'rename' ? operation.replaced : undefined;
}

export class Rebaser implements Settler {
  readonly #context: Context;
  /** Files whose operations will be refused too. They are checked together, since each refusal costs round trips. */
  readonly #outdated = new Set<number>();
  /** By file: how many more checks it gets. */
  readonly #checksLeft = new Map<number, number>();
  #isDue = false;

  constructor(context: Context) {
    this.#context = context;
  }

  get isDue(): boolean {
    return this.#isDue;
  }

  /** A record has shown another data version than the file's unsent work is based on. */
  noteOutdated(ino: number): void {
    this.#outdated.add(ino);
  }

  takeRefusal({ operation }: OplogRow, { reason }: Refusal): boolean {
    const ino = outdatedFileOf(operation, reason);
    if (ino === undefined || !this.#context.store.header.can('deltas')) return false;
    this.#isDue = this.#mayCheck(ino);
    if (this.#isDue) this.#outdated.add(ino);
    else this.#checksLeft.delete(ino);
    return this.#isDue;
  }

  #mayCheck(ino: number): boolean {
    const { nodes, oplog } = this.#context.store;
    const node = nodes.find(ino);
    const isOnServer = node !== undefined && node.id !== 0 && node.liveness !== 'lost' && isFile(modeOf(node));
    return isOnServer && oplog.index.countOnNode(ino) > 0 && this.#checksLeft.get(ino) !== 0;
  }

  async settle(session: Session): Promise<number[]> {
    this.#isDue = false;
    this.#context.store.storeStaged();
    const inos = [...this.#outdated];
    this.#outdated.clear();
    await forEachAtOnce(inos, FILES_AT_ONCE, async (ino) => {
      if (session.isOpen && this.#mayCheck(ino)) await this.#check(session, ino);
    });
    return [];
  }

  async #check(session: Session, ino: number): Promise<void> {
    const { store, log } = this.#context;
    const before = store.nodes.get(ino);
    const checksLeft = this.#checksLeft.get(ino) ?? MAX_CHECKS;
    const state = await new BaseCheck(store, session, ino).run().catch((error: unknown) => {
      if (!isExpected(error)) this.#context.report(error);
      return undefined;
    });
    if (!session.isOpen) return;
    const node = store.nodes.find(ino);
    const isRebased = state !== undefined && node?.id === before.id && node.dataVersion === before.dataVersion;
    this.#checksLeft.set(ino, isRebased ? checksLeft - 1 : 0);
    if (!isRebased) return;
    store.transaction(() => store.nodes.update(ino, { dataVersion: state.dataVersion, ...serverFieldsOf(state) }));
    log.info({ path: store.pathOf(ino) }, "the server's file has a new version and the same content");
  }
}

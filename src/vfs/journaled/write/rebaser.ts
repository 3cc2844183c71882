/**
 * Keeps a new data version from being a conflict while the content is the same. When the controller refuses an
 * operation for its version, shipping pauses while the file's base is checked. If the base holds, the file takes the
 * server's version. Either way the operation is shipped again, and if it is refused again, that is a conflict.
 */
import { isFile } from '../../../base/attributes.js';
import { isExpected } from '../../../base/errors.js';
import type { Operation, RefusalReason } from '../../../journal/operations.js';
import { idOf, type ObjectRecord } from '../../../journal/records.js';
import type { Session } from '../../../remote/session.js';
import { modeOf, serverSizeOf } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import { serverFieldsOf } from '../../cache/merger.js';
import { BaseCheck } from './base-check.js';

const FILES_AT_ONCE = 32;
/** A file that is touched again and again while it is checked ends as a conflict. */
const MAX_CHECKS = 3;

function outdatedFileOf(operation: Operation, reason: RefusalReason): number | undefined {
  if (reason === 'changed') return 'node' in operation ? operation.node : undefined;
  return reason === 'taken' && operation.kind === 'rename' ? operation.replaced : undefined;
}

export class Rebaser {
  readonly #context: Context;
  /** Files whose operations will be refused too. They are checked together, since each refusal costs round trips. */
  readonly #outdated = new Set<number>();
  /** By file: how many more checks it gets. */
  readonly #checksLeft = new Map<number, number>();
  #busySession: Session | undefined;

  constructor(context: Context) {
    this.#context = context;
  }

  /** Nothing may be shipped meanwhile. */
  get isBusy(): boolean {
    return this.#busySession?.isOpen === true;
  }

  /** A record has shown another data version than the file's unsent work is based on. */
  noteOutdated(ino: number): void {
    this.#outdated.add(ino);
  }

  /** Call it once the oplog holds no changes. */
  forget(): void {
    this.#outdated.clear();
    this.#checksLeft.clear();
  }

  /**
   * Starts a check if one could avert the conflict, and then returns a promise of its end. `records` came with the
   * refusal.
   */
  tryRebase(operation: Operation, reason: RefusalReason, records: ObjectRecord[]): Promise<void> | undefined {
    const { store, link } = this.#context;
    const ino = outdatedFileOf(operation, reason);
    if (ino === undefined || !link.session || !store.header.can('deltas')) return undefined;
    const node = store.nodes.get(ino);
    const record = records.find((each) => idOf(each) === node.id);
    const isOther = record !== undefined && record.state?.attributes.size !== serverSizeOf(node);
    if (!isOther && this.#mayCheck(ino)) return this.#checkAll(link.session, ino);
    this.#checksLeft.delete(ino);
    return undefined;
  }

  #mayCheck(ino: number): boolean {
    const { nodes, oplog } = this.#context.store;
    const node = nodes.find(ino);
    const isOnServer = node !== undefined && node.id !== 0 && node.liveness !== 'lost' && isFile(modeOf(node));
    return isOnServer && oplog.index.countOnNode(ino) > 0 && this.#checksLeft.get(ino) !== 0;
  }

  async #checkAll(session: Session, refused: number): Promise<void> {
    const { store } = this.#context;
    this.#busySession = session;
    try {
      // The page that brought the refusal is still being stored.
      await Promise.resolve();
      store.storeStaged();
      const inos = [...this.#outdated.add(refused)];
      this.#outdated.clear();
      const checkRest = async (): Promise<void> => {
        for (let ino = inos.pop(); ino !== undefined && session.isOpen; ino = inos.pop())
          if (this.#mayCheck(ino)) await this.#check(session, ino);
      };
      await Promise.all(Array.from({ length: FILES_AT_ONCE }, checkRest));
    } finally {
      if (this.#busySession === session) this.#busySession = undefined;
    }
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

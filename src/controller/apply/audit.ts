/** Tells the audit log of the changes that one client makes. */
import { FsError, toFsError } from '../../base/errors.js';
import { joinPath, showName } from '../../base/names.js';
import type { Entry } from '../../journal/operations.js';
import type { Context } from '../context.js';
import type { AuditEvent, Peer } from '../peer.js';
import { pathInCatalog } from '../tracking/tree-search.js';

export type Action = AuditEvent['action'];

export class Audit {
  readonly #context: Context;
  readonly #cache: number;
  readonly #peer: Peer;

  constructor(context: Context, cache: number, peer: Peer) {
    this.#context = context;
    this.#cache = cache;
    this.#peer = peer;
  }

  /**
   * Records a change that is about to be made, so that no crash leaves one unrecorded. Throws EIO if it cannot: a cache
   * then keeps the operation, and tries again. Returns the function that records the change's failure.
   */
  announce(action: Action, subject: Entry | number, source?: Entry | number): (error: unknown) => void {
    const { audit, state, log } = this.#context;
    const event: AuditEvent = {
      key: this.#peer.keyName ?? null,
      host: state.caches.get(this.#cache)?.host || undefined,
      action,
      path: this.#pathOf(subject),
      from: source === undefined ? undefined : this.#pathOf(source),
    };
    const record = (each: AuditEvent): boolean => {
      try {
        audit?.(each);
        return true;
      } catch (error) {
        log.warn({ reason: toFsError(error).message }, 'changes are refused, since the audit log cannot be written');
        return false;
      }
    };
    if (!record(event)) throw new FsError('EIO', 'the audit log cannot be written');
    return (error) => record({ ...event, failed: toFsError(error).code });
  }

  #pathOf(what: Entry | number): string | null {
    const { scope, state } = this.#context;
    const [id, below] = typeof what === 'number' ? [what, []] : [what.folder, [what.name]];
    const path = pathInCatalog(state.catalog, id, scope);
    return path ? showName(joinPath([...path, ...below])) || '.' : null;
  }
}

import type { Outcome, Refusal } from '../../../journal/operations.js';
import type { OplogRow } from '../../../store/oplog.js';

/** Decides about the operations that did not simply succeed. Every call is made within a transaction. */
export interface OutcomePolicy {
  /** The controller has applied a creation, and given the object an id. */
  created(row: OplogRow, outcome: Extract<Outcome, { kind: 'created' }>): void;
  /** The controller has refused the operation. No operation has a sequence number during this call. */
  refused(row: OplogRow, refusal: Refusal): void;
  /** The operation cannot be shipped, and must wait for a retry. */
  park(row: OplogRow, errno: number, detail: string): void;
  /** The operation is parked or blocked. Returns true if the oplog was rewritten to get it past the obstacle. */
  reroute(row: OplogRow): boolean;
}

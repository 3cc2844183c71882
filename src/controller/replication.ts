import type { Database } from '../base/database.js';
import type { Context } from './context.js';

/** What the leader of a server group adds to its controller. */
export interface Replication {
  /** The state's database, which the controller closes. */
  readonly database: Database;
  /** The catalog is known to equal the tree, and every folder is watched, so the controller needs no first scan. */
  readonly isCurrent: boolean;
  /** Called before the first job. */
  attach(context: Context): void;
  /** Called after the last job, while the state and the tree are open. It must not throw. */
  finish(): Promise<void>;
}

import { FsError } from '../base/errors.js';
import { type Hasher, hashInThread, hashOf } from '../journal/deltas.js';
import type { Identity } from '../journal/identity.js';
import { Durability } from './durability/durability.js';
import { JobRunner } from './jobs/job-runner.js';
import type { AuditEvent } from './peer.js';
import { ROOT_ID } from './state/catalog.js';
import type { Scope } from './tracking/scope.js';
import { createTracking, type Resources, type Tracking } from './tracking/tracking.js';

/** The parts of a controller that all its clients share. */
export interface Context extends Tracking {
  readonly identity: Identity;
  readonly jobs: JobRunner;
  readonly durability: Durability;
  /** Whether several clients are connected, so that a wait for the disk on the event loop would hold up another. */
  readonly isShared: () => boolean;
  /** Works in another thread whenever the tree's slow calls do. */
  readonly hash: Hasher;
  /** Writes to the audit log, if there is one. Throws if it cannot. */
  readonly audit?: ((event: AuditEvent) => void) | undefined;
  /** Present in the context of a client that is confined to a subfolder. `locator` then finds nothing outside it. */
  readonly scope?: Scope;
}

/** The id of the folder that the context's client sees as its root. */
export const rootOf = ({ scope }: Context): number => scope?.root ?? ROOT_ID;

export function createContext(resources: Resources, identity: Identity, isShared: () => boolean): Context {
  resources.tree.offloadWhile?.(isShared);
  const tracking = createTracking(resources);
  const jobs = new JobRunner(tracking);
  const hash: Hasher = (bytes) => (resources.tree.offloadWhile && isShared() ? hashInThread(bytes) : hashOf(bytes));
  return { ...tracking, identity, isShared, hash, jobs, durability: new Durability(tracking, jobs) };
}

/** The error for a request of a cache whose session has ended, or has not begun. */
export function sessionEnded(): FsError {
  return new FsError('ESTALE', 'the cache has no session on this connection');
}

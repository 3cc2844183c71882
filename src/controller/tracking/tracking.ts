import type { Clock } from '../../base/clock.js';
import type { Log } from '../../base/log.js';
import type { Tree } from '../../tree/tree.js';
import type { ControllerState } from '../state/state.js';
import { Claims } from './claims.js';
import { ExportRoot } from './export-root.js';
import { type Finder, Locator } from './locator.js';
import { MappedWrites } from './mapped-writes.js';
import { OpenObjects } from './open-objects.js';
import { OutsideEdits } from './outside-edits.js';
import { Reconciler } from './reconciler.js';
import { RetainedFiles } from './retained-files.js';

export interface Resources {
  readonly tree: Tree;
  readonly state: ControllerState;
  readonly clock: Clock;
  readonly log: Log;
}

/** The parts that keep the catalog and the journal in step with the tree. Use them only within a job. */
export interface Tracking extends Resources {
  readonly openObjects: OpenObjects;
  readonly retained: RetainedFiles;
  readonly claims: Claims;
  readonly reconciler: Reconciler;
  readonly locator: Finder;
  readonly mappedWrites: MappedWrites;
  readonly outside: OutsideEdits;
  readonly root: ExportRoot;
}

export function createTracking(resources: Resources): Tracking {
  const { tree, state, clock, log } = resources;
  const openObjects = new OpenObjects();
  const claims = new Claims();
  const reconciler = new Reconciler(tree, state, openObjects, claims, clock, log);
  const retained = new RetainedFiles(tree, clock);
  reconciler.onWrite((id) => retained.noteWritten(id));
  const locator = new Locator(tree, state.catalog, reconciler, openObjects);
  const mappedWrites = new MappedWrites(tree, state, reconciler, locator);
  const outside = new OutsideEdits(tree, state.catalog, reconciler, locator, mappedWrites, claims, clock);
  const root = new ExportRoot(tree, state, reconciler);
  return { ...resources, openObjects, retained, claims, reconciler, locator, mappedWrites, outside, root };
}

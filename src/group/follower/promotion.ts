/** Turns a follower's folder and state into a leader's. */
import { MS_IN_NS } from '../../base/clock.js';
import type { Entry } from '../../journal/operations.js';
import type { TreeNode } from '../../tree/tree.js';
import type { Mirror, MirrorParts } from './mirror.js';

/** What a new leader's controller takes over. */
export interface Inheritance {
  /** Whether the folder is known to equal the catalog, and is watched. */
  isCurrent: boolean;
  /** The files that differ from the catalog, with their entries. */
  unfinished: { id: number; entries: Entry[] }[];
  nameless: Map<number, TreeNode>;
}

/** Gives up the files that were being fetched. The parts of new ones are set aside. Resolves to their ids. */
async function abandonWanted({ objects, names }: Mirror, { state, setAside }: MirrorParts): Promise<number[]> {
  const wanted = state.wanted.takeUnfinished();
  for (const { id, isNew } of wanted) {
    const part = isNew ? await objects.find(id) : undefined;
    if (part) await setAside.keep(part.node, objects.pathOf(id) ?? [objects.parkingName(id)]);
    objects.closeAll();
  }
  await names.dropParked({});
  const known = wanted.flatMap(({ id }) => state.catalog.get(id) ?? []);
  for (const object of known) names.letGo(object);
  await objects.finish();
  // The controller must see these files as they are.
  for (const { backingId } of known) state.copies.distrust(backingId);
  return wanted.map(({ id }) => id);
}

/**
 * The log must be on disk. All of it is applied, since clients may have heard of any entry. Resolves to undefined if the folder
 * turns out to be damaged, unless the member is forced to lead.
 */
export async function promote(mirror: Mirror, parts: MirrorParts, isForced: boolean): Promise<Inheritance | undefined> {
  const { state, tree, clock } = parts;
  for (let index = state.membership.applied.index + 1; index <= state.log.head; index++) await mirror.apply(index);
  if (mirror.hasSuspects) await mirror.checkSuspects();
  if (mirror.needsSurvey) await mirror.survey();
  if (state.wanted.has('wrong') && !isForced) return undefined;
  state.database.begin();
  const unfinished = await abandonWanted(mirror, parts);
  // The events so far are this member's own. Those of edits during the flush are for the controller.
  tree.watcher.take();
  const { flushed } = await mirror.objects.beginFlush();
  await flushed;
  state.update({ led: { hasUnlogged: true, mayHaveOwn: true, settledMs: Number(clock.stamp() / MS_IN_NS) } });
  state.database.commit();
  const nameless = new Map(mirror.objects.nameless);
  mirror.objects.nameless.clear();
  return {
    isCurrent: true,
    nameless,
    unfinished: unfinished.map((id) => ({ id, entries: state.catalog.entriesOf(id) })),
  };
}

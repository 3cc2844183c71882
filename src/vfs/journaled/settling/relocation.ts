/** Finds files and folders that the controller has reported as gone, because they were moved to where it does not look. */
import { isFolder } from '../../../base/attributes.js';
import { idOf } from '../../../journal/records.js';
import type { Session } from '../../../remote/session.js';
import { type CachedNode, lacksBackingId, modeOf, UNKNOWN_VERSION } from '../../../store/nodes.js';
import type { Context } from '../../cache/context.js';
import type { Merger } from '../../cache/merger.js';
import { searchServer } from '../read/search.js';
import type { Settlement } from './settlement.js';

/** How many entries of the export a search may look at. Only the true base can complete a file that is partly cached. */
const SEARCH_BUDGET = { forPartial: 1_000_000, otherwise: 10_000 };

/** Gives each node that is found its new id. Resolves to true if any was, which outdates the settlement's survey. */
export async function relocate(
  { store }: Context,
  merger: Merger,
  session: Session,
  { local, remote, files }: Settlement,
): Promise<boolean> {
  const { survey } = remote;
  const isMissing = (node: CachedNode): boolean => survey.object(node) === null && !lacksBackingId(node);
  const changed = files.filter(
    (change) => change.current && isMissing(change.original) && store.nodes.find(change.original.ino),
  );
  const folders = [...new Set([...local.names.values()].map(({ entry }) => entry.folder))]
    .flatMap((ino) => store.nodes.find(ino) ?? [])
    .filter(isMissing);
  const isPartial = changed.some(
    ({ original, current }) => current === original && local.isEdited(original.ino) && !store.isWhole(original),
  );
  const isWanted = isPartial || folders.length > 0 || changed.some(({ entry }) => !survey.occupant(entry));
  if (!isWanted || !store.header.can('search')) return false;
  const wanted = [...files.map(({ original }) => original).filter(isMissing), ...folders];
  const found = await searchServer(
    session,
    wanted.map(({ backingId }) => backingId),
    SEARCH_BUDGET[isPartial ? 'forPartial' : 'otherwise'],
  );
  if (!session.isOpen) return false;
  return store.transaction(() => {
    const rebound = wanted.filter(({ ino, backingId }) => {
      const [node, record] = [store.nodes.find(ino), found.get(backingId)];
      const other = record && store.nodes.withId(idOf(record));
      if (!node || !record?.state || (other && other.ino !== ino && store.oplog.index.countOnNode(other.ino)))
        return false;
      const names = other && other.ino !== ino ? store.entries.entriesOf(other.ino) : [];
      if (other && other.ino !== ino) merger.lose(store.nodes.update(other.ino, { id: 0, backingId: '' }));
      const isSame = record.state.attributes.ctime === node.serverCtime && node.dataVersion !== UNKNOWN_VERSION;
      store.nodes.update(ino, {
        id: idOf(record),
        version: 0,
        foreignVersion: UNKNOWN_VERSION,
        dataVersion: isSame ? record.state.dataVersion : UNKNOWN_VERSION,
      });
      merger.revive(ino, record.state.attributes.nlink);
      for (const entry of names) store.oplog.append({ kind: 'recheckEntry', ...entry });
      if (isFolder(modeOf(node))) merger.markStale(ino);
      return true;
    });
    return rebound.length > 0;
  });
}

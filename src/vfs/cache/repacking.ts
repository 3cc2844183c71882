import type { Name } from '../../base/names.js';
import type { Entry } from '../../journal/operations.js';
import type { Store } from '../../store/store.js';
import { repositoryOf } from './file-sets.js';

/** A loose object, or a pack or its index. The group is the pack's name without its extension. */
const OBJECT_FILE = /^(?:[0-9a-f]{38,62}|(pack-[0-9a-f]+)\.(?:pack|idx))$/;

/**
 * Whether the entry is that of git objects which may have gone into a pack that the server does not have yet. Such a
 * file must be shipped although it has been removed: the refs and the index that need it are ahead of that pack in the
 * oplog, and the pack may be refused.
 */
export function isRepacked(store: Store, { folder, name }: Entry): boolean {
  const { entries, nodes, oplog } = store;
  const match = OBJECT_FILE.exec(name);
  const place = match && repositoryOf(store, folder);
  if (!match || place?.path[0] !== 'objects' || nodes.get(place.repository).backingId === '') return false;
  const objects = entries.get({ folder: place.repository, name: 'objects' as Name });
  const packs = objects && entries.get({ folder: objects, name: 'pack' as Name });
  if (!packs || oplog.index.countOnNode(packs) === 0) return false;
  const isOtherPack = (other: Name): boolean => other.endsWith('.pack') && other !== `${match[1]}.pack`;
  return entries.list(packs).some((other) => isOtherPack(other.name) && oplog.index.countOnNode(other.ino) > 0);
}

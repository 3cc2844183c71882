import { FsError } from '../../base/errors.js';
import { joinPath, type Name, splitPath } from '../../base/names.js';
import type { Changes, Position } from '../../journal/watch.js';
import { type Context, Offline } from '../cache/context.js';
import type { Reader } from './read/reader.js';

const OFFLINE_WAIT_MS = 1000;

/**
 * Waits for changes below a path. It asks the controller, which sees every change there and not only those to cached
 * objects. Paths in the result are relative to the export's root. If the session ends or is missing, a watch that has a
 * position gets no changes and keeps that position.
 */
export async function nextChanges(
  context: Context,
  reader: Reader,
  path: Name,
  position: Position | undefined,
): Promise<Changes> {
  const { store, link, clock } = context;
  const { session } = link;
  try {
    if (!session) throw new Offline(link);
    const names = splitPath(path);
    // The object at the path may be replaced, so the watch is on its name in the parent folder.
    const folderPath = joinPath(names.slice(0, -1));
    const { id } = store.nodes.get(await reader.resolve(folderPath));
    if (id === 0 || store.header.fields.resyncing) {
      await link.changed.nextWithin(clock, OFFLINE_WAIT_MS);
      return await nextChanges(context, reader, path, position);
    }
    const answer = await session.watch({ id, position, only: names.at(-1) });
    if (answer.isLost)
      throw new FsError('ESTALE', 'the journal cannot resume from that position: look at everything, and watch afresh');
    return {
      ...answer,
      changes: answer.changes.map((change) => ({ ...change, path: joinPath([...splitPath(folderPath), change.path]) })),
    };
  } catch (error) {
    if (session?.isOpen) throw error;
    if (!position && link.group && (await link.untilMoved())) return nextChanges(context, reader, path, position);
    if (!position) throw error;
    await link.changed.nextWithin(clock, OFFLINE_WAIT_MS);
    return { position, isLost: false, changes: [] };
  }
}

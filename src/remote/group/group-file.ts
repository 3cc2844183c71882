/** Reads a member's group file. */
import { GROUP_FILE } from '../../journal/control-tree.js';
import { type GroupDescription, parseGroupDescription } from '../../journal/group.js';
import type { StyxClient } from '../../styx/client.js';
import { LinuxOpen } from '../../styx/constants.js';
import { openControlFile } from '../control-file.js';

/**
 * Returns a function that reads the next description. The first takes one round trip, and each later one waits for a
 * change. Only for a server that is known to be jcfs, since the requests are pipelined.
 */
export function openGroupFile(client: StyxClient): () => Promise<GroupDescription> {
  const fid = client.newFid();
  const ready = openControlFile(client, fid, GROUP_FILE, LinuxOpen.RDONLY);
  ready.catch(() => undefined);
  return async () => {
    // If the file could not be opened, that error is the one that says why.
    const text = await client.read(fid, 0, client.ioLimit).finally(() => ready);
    return parseGroupDescription(text.toString());
  };
}

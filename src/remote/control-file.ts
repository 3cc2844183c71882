import type { Name } from '../base/names.js';
import { CONTROL_ANAME } from '../journal/control-tree.js';
import type { StyxClient } from '../styx/client.js';

/** Opens a file at the top of the control tree. The requests are pipelined, so the server must be known to be jcfs. */
export function openControlFile(client: StyxClient, fid: number, name: Name, flags: number): Promise<unknown> {
  return Promise.all([
    client.attach(fid, CONTROL_ANAME),
    client.walk(fid, fid, [name]),
    client.request('lopen', { fid, flags }),
  ]);
}

/** Keeps our group and ACLs from a folder of the server with which ours merges, where they would open what is in that. */
import { isAclName } from '../../../base/acl.js';
import type { CachedNode } from '../../../store/nodes.js';
import { aclOf } from '../write/acl-writes.js';
import { areSame } from './acls.js';
import type { Found } from './survey.js';
import type { Tools } from './versions.js';

export function keepTheirAccess({ store, revision, recorder }: Tools, folder: CachedNode, theirs: Found): void {
  const { ino, metadata } = folder;
  let hasLost = false;
  for (const row of store.oplog.ofNode(ino)) {
    const { operation } = row;
    const setsAcl = operation.kind === 'setXattr' && isAclName(operation.name);
    // What has been put at the front of the oplog only served to put our folder back.
    if (row.id < 0 && (setsAcl || operation.kind === 'change')) revision.cancel(ino, ({ id }) => id === row.id);
    else if (setsAcl) {
      hasLost ||= !areSame(operation.name, aclOf(metadata, operation.name), aclOf(theirs.state, operation.name));
      revision.cancel(ino, ({ id }) => id === row.id);
    } else if (
      operation.kind === 'change' &&
      ![undefined, theirs.state.attributes.gid].includes(operation.changes.gid)
    ) {
      hasLost = true;
      revision.begin();
      store.oplog.rewrite(row, { ...operation, changes: { ...operation.changes, gid: undefined } });
    }
  }
  if (hasLost)
    recorder.record('undone', ino, store.entryOf(ino), "made on both sides, and has the server's group and ACLs", {
      theirs,
    });
}

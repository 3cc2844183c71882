import { isFile } from '../../base/attributes.js';
import type { Range } from '../../base/bytes.js';
import { type CachedNode, modeOf, sizeOf } from '../../store/nodes.js';
import type { Store } from '../../store/store.js';

/** The size that the server's file must have already, because the unsent writes do not supply all bytes below it. */
export function requiredServerSize({ oplog, extents }: Store, node: CachedNode): number {
  if (!isFile(modeOf(node)) || node.liveness === 'unlinked') return 0;
  const whole = { start: 0, end: sizeOf(node) };
  const written = oplog.ofNode(node.ino).flatMap(({ operation }): Range | [] => {
    if (operation.kind === 'copy') return { start: 0, end: operation.length };
    return operation.kind === 'write' ? { start: operation.offset, end: operation.offset + operation.length } : [];
  });
  const zeros = extents.overlapping(node.ino, whole).filter(({ block }) => block === null);
  let bytes = whole.end;
  for (const { start, end } of [...written, ...zeros].sort((one, other) => other.end - one.end))
    if (end >= bytes) bytes = Math.min(bytes, start);
  return bytes;
}

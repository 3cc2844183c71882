/** Takes back the part of an append that was cut short, since other writers would otherwise go on after half a line. */
import { ignoreDefinitive, unless } from '../../base/errors.js';
import type { TreeFile, TreeNode } from '../../tree/tree.js';
import type { Context } from '../context.js';
import type { Located } from '../tracking/reconciler.js';
import { endsWithPartOf, type Intent } from './intent.js';

/** Writes at `size`, which is the file's end. If only some bytes fit, as on a full disk, they are removed again. */
export async function appendWhole(node: TreeNode, file: TreeFile, size: number, data: Buffer): Promise<void> {
  const undo = async (): Promise<void> => {
    const reader = await node.open({ read: true, asOwner: true, keepAtime: true });
    const added = await reader.read(size, data.length).finally(() => reader.close());
    const isOwnPart = added.length > 0 && added.length < data.length && added.equals(data.subarray(0, added.length));
    if (isOwnPart) await file.truncate(size);
  };
  try {
    await file.write(size, data);
  } catch (error) {
    await undo().catch(ignoreDefinitive);
    throw error;
  }
}

/** After a crash of the controller. The mtime is put back too, so that the file looks as if the write had not begun. */
export async function undoTornAppend({ state }: Context, intent: Intent, { id, node }: Located): Promise<void> {
  const { operation } = intent.shipment;
  if (operation.kind !== 'write' || !(await endsWithPartOf(intent, node))) return;
  const file = await node.open({ write: true, asOwner: true });
  await file.truncate(operation.offset).finally(() => file.close());
  await unless(['EPERM'], node.change({ mtime: state.catalog.get(id)?.metadata.attributes.mtime }));
}

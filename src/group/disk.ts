/** Opens a member's state and folder, and notes in the state what has happened to them since they were last open. */
import { FsError, Unreachable } from '../base/errors.js';
import { isTransient, mayBeReused } from '../base/backing-ids.js';
import { MS_IN_NS } from '../base/clock.js';
import type { Name } from '../base/names.js';
import { ROOT_ID } from '../controller/state/catalog.js';
import type { Tree } from '../tree/tree.js';
import { MemberState } from './state/member-state.js';

/** The kernel writes changes back within about this time. */
const WRITEBACK_MS = 120_000;

export interface Disk {
  state: MemberState;
  tree: Tree;
  /** The backing id of the folder. */
  rootId: string;
  /** The same with its volume, as `Membership.root` has it. */
  root: string;
  mountId: string;
  /** The names in the folder when it was opened. */
  names: Name[];
  /** The member led last, and someone has since emptied its folder. */
  isEmptied?: boolean;
}

/** Copies are known by their backing ids, which must therefore last, and never come round again. */
async function checkFilesystem(tree: Tree, rootId: string, names: Name[]): Promise<void> {
  const root = await tree.root();
  const child = names[0] && (await root.child(names[0]).finally(() => root.close()));
  const childId = child && (await child.stat().finally(() => child.close())).backingId;
  if (!names[0]) root.close();
  if (mayBeReused(rootId) || (childId && isTransient(childId)))
    throw new FsError(
      'EINVAL',
      `${tree.location} is on a filesystem without lasting inode numbers: give a member a folder on ext4, XFS or btrfs`,
    );
}

/** Takes ownership of the tree. */
export async function openDisk(stateDir: string, tree: Tree): Promise<Disk> {
  try {
    const { volumeId, mountId } = tree.attach?.() ?? { volumeId: '', mountId: '' };
    const node = await tree.root();
    const [{ backingId: rootId }, listed] = await Promise.all([node.stat(), node.names()]).finally(() => node.close());
    const names = listed.filter((name) => name !== 'lost+found');
    await checkFilesystem(tree, rootId, names);
    return { state: new MemberState(stateDir), tree, rootId, root: `${volumeId}/${rootId}`, mountId, names };
  } catch (error) {
    tree.close();
    throw error instanceof Unreachable ? error.cause : error;
  }
}

/** Another folder in the member's place must be a copy. An empty one may be the mount point of a missing disk. */
function checkReplacement({ state, tree, names }: Disk): void {
  const known = new Set(state.catalog.entries(ROOT_ID).map(({ name }) => name));
  const isCopy =
    names.length === 0 ? known.size === 0 : 2 * names.filter((name) => known.has(name)).length > names.length;
  if (isCopy) return;
  const what = `${tree.location} ${names.length === 0 ? 'is empty' : 'holds other data'}`;
  const advice = `put that back, or remove ${state.folder} to join with this one`;
  throw new FsError('ENODEV', `${what}, and is not the folder of the member ${state.membership.name}: ${advice}`);
}

/** After a crash, the catalog may have names that the leader itself had just removed, and after a power cut ones that it had just made. */
function isEmptied({ state, names }: Disk, hasCrashed: boolean): boolean {
  const { led, mayHaveLost } = state.membership;
  if (!led) return false;
  const isOnDisk = ({ id }: { id: number }): boolean =>
    !mayHaveLost || Number((state.catalog.get(id)?.metadata.attributes.ctime ?? 0n) / MS_IN_NS) < led.settledMs;
  const found = new Set<string>([...names, 'lost+found']);
  const known = state.catalog.entries(ROOT_ID).filter(isOnDisk);
  const missing = known.filter(({ name }) => !found.has(name)).length;
  return 2 * missing > known.length && (!hasCrashed || missing === known.length);
}

/** Call it for the disk of a member, before anything else uses it. */
export async function resumeDisk(disk: Disk): Promise<void> {
  const { state, root, mountId } = disk;
  const before = state.membership;
  const isReplaced = before.root !== root;
  if (isReplaced) checkReplacement(disk);
  const hasCrashed = before.mountId !== '';
  const hasLostPower = hasCrashed && before.mountId !== mountId;
  state.database.transaction(() => {
    state.update({ mountId, root, mayHaveLost: before.mayHaveLost || hasLostPower });
    if (isReplaced) {
      state.copies.clear();
      state.update({ hasState: false, isReady: false, redoAfter: undefined, led: undefined });
    } else if (before.led && hasLostPower) {
      const settledMs = before.led.settledMs - WRITEBACK_MS;
      state.update({ led: { ...before.led, hasUnlogged: true, mayHaveOwn: true, settledMs } });
      if (before.led.isFollowing) state.update({ isReady: false });
    } else if (!before.led && before.hasState && hasCrashed) {
      const intact = hasLostPower ? before.checkpoint : before.applied.index;
      state.update({ redoAfter: Math.min(before.redoAfter ?? Infinity, intact) });
    }
  });
  disk.isEmptied = isEmptied(disk, hasCrashed);
  await state.database.makeDurable();
}

export function closeDisk({ state, tree }: Disk): void {
  try {
    state.close();
  } finally {
    tree.close();
  }
}

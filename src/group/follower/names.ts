/**
 * Makes names in a follower's folder lead where the catalog says. It takes two passes, so that renames can come in any order:
 * `clear` takes away what is in the wrong place, and `place` fills the names.
 */
import { isFile, isFolder, isSymlink, typeOf } from '../../base/attributes.js';
import { FsError, hasCode, messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { joinPath, type Name, showName } from '../../base/names.js';
import { type KnownObject, ROOT_ID } from '../../controller/state/catalog.js';
import type { Located } from '../../controller/tracking/reconciler.js';
import type { Entry } from '../../journal/operations.js';
import type { Tree, TreeNode, TreeStat } from '../../tree/tree.js';
import type { Copy } from '../state/copies.js';
import type { MemberState } from '../state/member-state.js';
import type { LocalObjects } from './local-objects.js';
import type { SetAside } from './set-aside.js';

/** What is known about a pass, beyond the catalog. */
export interface Plan {
  /** Objects that are about to leave the catalog. */
  removed?: ReadonlySet<number>;
  /** New objects, all of whose bytes will come from the log. */
  created?: ReadonlySet<number>;
  /** New files whose bytes will not. */
  absent?: ReadonlySet<number>;
  /** The catalog has been kept by a controller on this folder, and so has its backing ids and ctimes. */
  isOriginal?: boolean;
  /** Is told of each copy that the pass comes across. */
  onFound?: (object: KnownObject, stat: TreeStat) => void;
}

/** What a name leads to. */
interface Occupant {
  folder: Located;
  name: Name;
  path: () => Name[];
  node: TreeNode;
  stat: TreeStat;
  copy: Copy | undefined;
}

export class Names {
  #hasWarnedOfWatches = false;

  constructor(
    private readonly tree: Tree,
    private readonly state: MemberState,
    private readonly objects: LocalObjects,
    private readonly setAside: SetAside,
    private readonly log: Log,
  ) {}

  /** Resolves to true if the name leads to the object `id` already. Otherwise it frees the name. */
  clear(folder: Located, name: Name, id: number | undefined, plan: Plan): Promise<boolean> {
    return this.#clear(folder, name, () => [...(this.objects.pathOf(folder.id) ?? []), name], id, plan);
  }

  /** Fills a name that `clear` has freed. Resolves to the entries of a folder that had to be made anew. */
  async place(folder: Located, name: Name, plan: Plan): Promise<Entry[]> {
    const { objects, state } = this;
    const object = state.catalog.get(state.catalog.entry(folder.id, name) ?? 0);
    if (!object || state.wanted.get(object.id)?.isNew) return [];
    const { id } = object;
    const { mode, size } = object.metadata.attributes;
    const found = await objects.find(id);
    if (found) return this.#move(found, folder, name).then(() => []);
    objects.parked.delete(id);
    if (isFile(mode) && size > 0 && !plan.created?.has(id)) {
      state.copies.remove(object.backingId);
      state.wanted.add(id, 'wrong', { isNew: true });
      return [];
    }
    const made = await objects.create(folder, name, object);
    if (!isFolder(mode)) return [];
    this.tree.watcher.unwatch(id);
    this.watch(made);
    // An entry of the log lists the names in its new folders itself.
    return plan.removed && plan.created?.has(id)
      ? []
      : state.catalog.entries(id).map((entry) => ({ folder: id, name: entry.name }));
  }

  /** Makes the copy of a new file that has lost its name within the same entry. `dropParked` then keeps it open. */
  async createNameless(id: number): Promise<void> {
    const { objects, state } = this;
    const object = state.catalog.get(id);
    if (!object || state.catalog.isNamed(id) || !isFile(object.metadata.attributes.mode) || state.wanted.get(id))
      return;
    await objects.create(await objects.root(), objects.parkingName(id), object);
    objects.parked.add(id);
  }

  /** Removes the parked copies that no name has taken, but for files that are still being fetched. */
  async dropParked(plan: Plan): Promise<void> {
    const { objects, state } = this;
    for (const id of objects.parked) {
      if (state.wanted.get(id)?.isNew) continue;
      objects.closeSome();
      const [root, name] = [await objects.root(), objects.parkingName(id)];
      const node = await objects.childOf(root, name);
      objects.parked.delete(id);
      if (!node) continue;
      const stat = await node.stat();
      const copy = state.copies.withLocal(stat.backingId);
      const isRemoved = state.catalog.get(id) !== undefined && !state.catalog.isNamed(id);
      const isHeld = isRemoved && isFile(stat.attributes.mode) && !state.wanted.get(id);
      const occupant = { folder: root, name, path: () => objects.pathOf(id) ?? [name], node, stat, copy };
      await this.#remove(occupant, { ...plan, onFound: undefined }, isHeld).catch((error: unknown) => {
        node.close();
        throw error;
      });
      if (isHeld && !this.objects.nameless.has(id)) this.objects.nameless.set(id, node);
      else node.close();
    }
  }

  /** Call it before the object leaves the catalog. */
  forget({ id, backingId }: KnownObject): void {
    this.tree.watcher.unwatch(id);
    this.state.wanted.remove(id);
    this.letGo({ id, backingId });
  }

  /** Closes the copy of a file without a name, if there is one. */
  letGo({ id, backingId }: Pick<KnownObject, 'id' | 'backingId'>): void {
    if (!this.objects.nameless.has(id)) return;
    this.objects.nameless.get(id)?.close();
    this.objects.nameless.delete(id);
    this.state.copies.remove(backingId);
  }

  watch({ id, node }: Located): void {
    try {
      if (!this.tree.watcher.isWatching(id)) node.watch(id);
    } catch (error) {
      if (this.#hasWarnedOfWatches || hasCode(error, 'EACCES')) return;
      this.#hasWarnedOfWatches = true;
      this.log.warn({ reason: messageOf(error) }, 'cannot watch every folder: raise fs.inotify.max_user_watches');
    }
  }

  async #clear(folder: Located, name: Name, path: () => Name[], id: number | undefined, plan: Plan): Promise<boolean> {
    const { objects, state } = this;
    const node = await objects.childOf(folder, name);
    if (!node) return false;
    try {
      const stat = await node.stat();
      const copy = this.#copyOf(stat, plan);
      // Whatever someone has mounted here would be emptied.
      if (!copy && stat.volume !== 0)
        throw new FsError('EXDEV', `${showName(joinPath(path()))} in its folder is another filesystem: move that out`);
      const occupant = { folder, name, path, node, stat, copy };
      const object = copy && state.catalog.withBackingId(copy.key);
      if (object && !plan.removed?.has(object.id)) {
        plan.onFound?.(object, stat);
        if (copy.ctime !== stat.attributes.ctime || objects.interrupted.has(object.id))
          await objects.touch({ id: object.id, node }, stat);
        if (object.id !== id) await this.#park(occupant, object.id);
        return object.id === id;
      }
      // An earlier version keeps the name until its successor is whole, in case this member must lead before then.
      const awaitsSuccessor = id !== undefined && (plan.absent?.has(id) || state.wanted.get(id)?.isNew);
      if (awaitsSuccessor && isFile(stat.attributes.mode) && copy?.ctime === stat.attributes.ctime) return false;
      if (!object && id !== undefined && (await this.#adopt(occupant, id, plan))) return true;
      await this.#remove(occupant, plan);
      return false;
    } finally {
      node.close();
    }
  }

  #copyOf({ backingId: local, attributes }: TreeStat, { isOriginal }: Plan): Copy | undefined {
    const { copies, catalog } = this.state;
    const known = copies.withLocal(local);
    const object = isOriginal ? catalog.withBackingId(known?.key ?? local) : undefined;
    if (!object || known?.ctime === attributes.ctime) return known;
    const { ctime } = object.metadata.attributes;
    const copy = { key: object.backingId, local, ctime, originalCtime: ctime };
    copies.set(copy);
    return copy;
  }

  /** Takes a stranger under the object's name for its copy, so that only what differs is fetched. */
  async #adopt({ node, stat, copy }: Occupant, id: number, plan: Plan): Promise<boolean> {
    const { objects, state } = this;
    const object = state.catalog.get(id);
    const { mode, nlink, ctime } = stat.attributes;
    if (!object || typeOf(object.metadata.attributes.mode) !== typeOf(mode) || state.wanted.get(id)?.isNew)
      return false;
    // The real copy may be about to turn up.
    if (objects.interrupted.has(id) && !plan.created?.has(id)) return false;
    // A write would also reach the file's names outside the folder.
    if (!isFolder(mode) && nlink > object.metadata.attributes.nlink) return false;
    if (stat.attributes.rdev !== object.metadata.attributes.rdev || (await objects.find(id))) return false;
    if (isSymlink(mode) && (await node.target()) !== object.metadata.target) return false;
    const isIntact = copy?.ctime === ctime || plan.created?.has(id);
    state.copies.set({ key: object.backingId, local: stat.backingId, ctime: isIntact ? ctime : undefined });
    this.tree.watcher.unwatch(id);
    await objects.touch({ id, node }, stat);
    plan.onFound?.(object, stat);
    if (!isFile(mode)) return true;
    if (!plan.created?.has(id)) state.wanted.add(id, 'wrong');
    else {
      const file = await objects.openForWriting({ id, node });
      await file.truncate(0).finally(() => file.close());
    }
    return true;
  }

  async #park({ folder, name, node }: Occupant, id: number): Promise<void> {
    const { objects } = this;
    const [root, parkingName] = [await objects.root(), objects.parkingName(id)];
    const isParked = objects.parked.has(id);
    objects.parked.add(id);
    if (folder.id === ROOT_ID && name === parkingName) return;
    await objects.changeNames([folder, root, { id, node }], async () => {
      // The parking name may be taken by another link of the file, and a rename between two links does nothing.
      const parked = isParked ? undefined : await root.node.child(parkingName);
      const isLinked = isParked || (await parked?.stat())?.backingId === (await node.stat()).backingId;
      parked?.close();
      await (isLinked ? folder.node.unlink(name, false) : folder.node.rename(name, root.node, parkingName, false));
    });
  }

  async #move(found: Located, folder: Located, name: Name): Promise<void> {
    const { objects } = this;
    const root = await objects.root();
    const occupant = await objects.childOf(folder, name);
    const there = await occupant?.stat().finally(() => occupant.close());
    // The name may have been right all along, while another link of the file has been parked.
    if (there && there.backingId === (await found.node.stat()).backingId) return;
    if (objects.parked.has(found.id)) {
      await objects.changeNames([root, folder, found], () =>
        root.node.rename(objects.parkingName(found.id), folder.node, name, false),
      );
      objects.parked.delete(found.id);
    } else if (!occupant) await objects.changeNames([folder, found], () => folder.node.link(name, found.node));
  }

  async #remove({ folder, name, path, node, stat, copy }: Occupant, plan: Plan, keepsRow = false): Promise<void> {
    const { objects, state } = this;
    const isDirectory = isFolder(stat.attributes.mode);
    const id = (copy && state.catalog.withBackingId(copy.key)?.id) ?? 0;
    const isTrusted = objects.wasIntact(id) || (copy?.ctime !== undefined && objects.interrupted.has(id));
    const isIntact =
      copy !== undefined && (copy.ctime === stat.attributes.ctime || isTrusted || !isFile(stat.attributes.mode));
    if (isDirectory && (stat.attributes.mode & 0o700) !== 0o700) await node.change({ mode: 0o700 });
    const inside = isDirectory ? await node.names() : [];
    // No object has the id 0, so nothing is recorded of the folder.
    for (const each of inside) await this.#clear({ id: 0, node }, each, () => [...path(), each], undefined, plan);
    const unlink = (): Promise<void> => objects.changeNames([folder], () => folder.node.unlink(name, isDirectory));
    await (!isIntact && inside.length === 0 ? this.setAside.keepAndRemove(node, path(), unlink) : unlink());
    if (!copy) return;
    const { nlink, ctime } = (await node.stat()).attributes;
    if (isDirectory || (nlink === 0 && !keepsRow)) state.copies.remove(copy.key);
    else state.copies.set({ ...copy, ctime: isIntact ? ctime : undefined });
  }
}

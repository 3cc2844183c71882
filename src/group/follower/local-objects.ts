/**
 * A follower's copies of the catalog's objects. Work on them goes in steps: each object is *touched* before it is changed,
 * which notices whether someone else has edited it, and `finish` gives it its attributes and notes its new ctime.
 *
 * A copy that is between two names, or not yet whole, is *parked* under a name of its own in the root.
 */
import { isFile, isFolder } from '../../base/attributes.js';
import { hasCode, unless } from '../../base/errors.js';
import { type Name, nameFromText } from '../../base/names.js';
import { type KnownObject, ROOT_ID } from '../../controller/state/catalog.js';
import type { Located } from '../../controller/tracking/reconciler.js';
import { pathInCatalog } from '../../controller/tracking/tree-search.js';
import type { Entry } from '../../journal/operations.js';
import type { Tree, TreeFile, TreeNode, TreeStat } from '../../tree/tree.js';
import type { MemberState } from '../state/member-state.js';
import { copyAttributes } from './attributes.js';
import type { SetAside } from './set-aside.js';

const MAX_KEPT_OPEN = 128;
/** With more objects than this, one sync of the whole tree is quicker than a sync of each. */
const MAX_SEPARATE_SYNCS = 64;

export class LocalObjects {
  readonly parked = new Set<number>();
  /** The files that have lost their last name while a client has them open. */
  readonly nameless = new Map<number, TreeNode>();

  readonly #open = new Map<number, TreeNode>();
  /** By id: whether the copy holds only what the group has put there. */
  readonly #touched = new Map<number, boolean>();
  /** What has been touched since the last flush. Undefined if that is too much to list, or unknown. */
  #unflushed: Set<number> | undefined;
  #interrupted: ReadonlySet<number> = new Set();

  constructor(
    private readonly tree: Tree,
    private readonly state: MemberState,
    private readonly setAside: SetAside,
  ) {}

  /** While a crash is made good: the objects that the follower itself may have been changing. */
  get interrupted(): ReadonlySet<number> {
    return this.#interrupted;
  }

  noteInterrupted(ids: ReadonlySet<number>): void {
    this.#interrupted = ids;
  }

  get isFlushed(): boolean {
    return this.#unflushed?.size === 0;
  }

  get touchedCount(): number {
    return this.#touched.size;
  }

  parkingName(id: number): Name {
    return nameFromText(`.jcfs-${this.state.membership.id.slice(0, 8)}-${id}`);
  }

  /** Undefined for an object that has no way to the root. */
  pathOf(id: number): Name[] | undefined {
    return pathInCatalog(this.state.catalog, id);
  }

  /** The node stays open until `finish` or `closeSome`. Resolves to undefined unless the copy is where it belongs, or parked. */
  async find(id: number): Promise<Located | undefined> {
    const held = this.nameless.get(id);
    if (held && !this.state.catalog.isNamed(id)) return { id, node: held };
    const node = this.#open.get(id) ?? (await (id === ROOT_ID ? this.tree.root() : this.#walkTo(id)));
    if (node) this.#open.set(id, node);
    return node && { id, node };
  }

  root(): Promise<Located> {
    return this.find(ROOT_ID) as Promise<Located>;
  }

  /** Resolves to undefined for a missing name, and for one that this user may not look at, as the leader then may not. */
  childOf({ node }: Located, name: Name): Promise<TreeNode | undefined> {
    return unless(['EACCES'], node.child(name));
  }

  /** Whether nobody but the follower has changed the copy. */
  isIntact({ backingId }: KnownObject, { attributes }: TreeStat): boolean {
    return this.state.copies.withKey(backingId)?.ctime === attributes.ctime;
  }

  /** Resolves to false for a file that someone else may have edited, which is then wanted. */
  async touch({ id, node }: Located, given?: TreeStat): Promise<boolean> {
    const { catalog, copies, wanted } = this.state;
    const [known, object] = [this.#touched.get(id), catalog.get(id)];
    if (known !== undefined || !object) return known ?? true;
    const { mode, size, mtime } = object.metadata.attributes;
    const stat = isFile(mode) ? (given ?? (await node.stat())) : undefined;
    const isOwnWork = stat && this.#interrupted.has(id) && copies.withKey(object.backingId)?.ctime !== undefined;
    const isIntact = !stat || isOwnWork || this.isIntact(object, stat);
    if (isOwnWork) wanted.add(id, 'unsure');
    if (!isIntact)
      wanted.add(id, stat.attributes.size === size && stat.attributes.mtime === mtime ? 'unsure' : 'wrong');
    this.#touched.set(id, isIntact);
    return isIntact;
  }

  /** Whether the copy was intact when this step first touched it, which may have changed its ctime since. */
  wasIntact(id: number): boolean {
    return this.#touched.get(id) === true;
  }

  /** For a copy that is new, or has been compared with the leader's. */
  trust(id: number): void {
    this.#touched.set(id, true);
  }

  /** Runs a change of names. A member that is not root may first have to give itself the right to write the folders. */
  async changeNames(folders: Located[], change: () => Promise<void>): Promise<void> {
    for (const folder of folders) await this.touch(folder);
    await change().catch(async (error: unknown) => {
      if (!hasCode(error, 'EACCES')) throw error;
      for (const { node } of folders) {
        const { mode } = (await node.stat()).attributes;
        if (isFolder(mode)) await node.change({ mode: mode | 0o700 });
      }
      await change();
    });
  }

  /** Makes an empty copy. It is closed to other users until `finish`. */
  async create(folder: Located, name: Name, { id, backingId, metadata }: KnownObject): Promise<Located> {
    const { mode, rdev } = metadata.attributes;
    const what = { mode: (mode & ~0o7777) | (isFolder(mode) ? 0o700 : 0o600), rdev, target: metadata.target };
    await this.changeNames([folder], () => folder.node.create(name, what));
    const node = (await folder.node.child(name)) as TreeNode;
    this.#open.get(id)?.close();
    this.#open.set(id, node);
    this.state.copies.set({ key: backingId, local: (await node.stat()).backingId, ctime: undefined });
    this.trust(id);
    return { id, node };
  }

  /** Opens a file for writing. What someone else may have put there is set aside first. */
  async openForWriting(file: Located): Promise<TreeFile> {
    const isUnique = !(await this.touch(file)) && !this.state.wanted.get(file.id)?.isNew;
    if (isUnique) await this.setAside.keep(file.node, this.pathOf(file.id) ?? [this.parkingName(file.id)]);
    this.trust(file.id);
    return file.node.open({ read: true, write: true, asOwner: true });
  }

  async finish(): Promise<void> {
    const { catalog, copies } = this.state;
    // Deepest first, since a folder's mode may shut this user out of it.
    const depths = new Map([...this.#touched.keys()].map((id) => [id, this.pathOf(id)?.length ?? 1]));
    for (const id of [...depths.keys()].sort((one, other) => (depths.get(other) ?? 0) - (depths.get(one) ?? 0))) {
      const object = catalog.get(id);
      const found = object && this.#touched.get(id) ? await this.find(id) : undefined;
      this.#unflushed?.add(id);
      if (!object || !found) continue;
      await copyAttributes(found.node, object.metadata);
      const { backingId: local, attributes } = await found.node.stat();
      copies.set({
        key: object.backingId,
        local,
        ctime: attributes.ctime,
        originalCtime: object.metadata.attributes.ctime,
      });
      this.closeSome();
    }
    if ((this.#unflushed?.size ?? 0) > MAX_SEPARATE_SYNCS) this.#unflushed = undefined;
    this.#touched.clear();
    this.closeAll();
  }

  /** Begins to put the finished steps on disk. The next step may begin while the returned promise is pending. */
  async beginFlush(): Promise<{ flushed: Promise<unknown> }> {
    const ids = this.#unflushed;
    this.#unflushed = new Set();
    if (!ids) return { flushed: Promise.resolve(this.tree.sync?.()) };
    const files: TreeFile[] = [];
    let isEnough = true;
    for (const id of ids) {
      const mode = this.state.catalog.get(id)?.metadata.attributes.mode;
      const node = mode === undefined ? undefined : (await this.find(id))?.node;
      const file = node && (await unless(['EACCES', 'ELOOP', 'ENXIO'], node.open({ read: true, keepAtime: true })));
      if (file) files.push(file);
      else if (node) isEnough = false;
    }
    this.closeAll();
    const flushed = Promise.all([...files.map((file) => file.sync()), isEnough || this.tree.sync?.()]);
    return { flushed: flushed.finally(() => files.forEach((file) => file.close())) };
  }

  /** Call it only where no node is in use. */
  closeSome(): void {
    if (this.#open.size > MAX_KEPT_OPEN) this.closeAll();
  }

  closeAll(): void {
    for (const node of this.#open.values()) node.close();
    this.#open.clear();
  }

  async #walkTo(id: number): Promise<TreeNode | undefined> {
    const { catalog, copies } = this.state;
    const local = copies.withKey(catalog.get(id)?.backingId ?? '')?.local;
    if (local === undefined) return undefined;
    if (this.parked.has(id)) return this.#walkBy({ folder: ROOT_ID, name: this.parkingName(id) }, local);
    const first = catalog.entryOf(id);
    let node = first && (await this.#walkBy(first, local));
    for (const entry of node
      ? []
      : catalog.entriesOf(id).filter((other) => other.name !== first?.name || other.folder !== first.folder))
      node ??= await this.#walkBy(entry, local);
    return node;
  }

  async #walkBy({ folder, name }: Entry, local: string): Promise<TreeNode | undefined> {
    const parent = await this.find(folder);
    const node = parent && (await this.childOf(parent, name));
    if (!node || (await node.stat()).backingId === local) return node;
    node.close();
    return undefined;
  }
}

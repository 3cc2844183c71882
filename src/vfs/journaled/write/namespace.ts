import { isFile, isFolder, isKnownType, type NewObject } from '../../../base/attributes.js';
import { FsError } from '../../../base/errors.js';
import { MISSING } from '../../../store/entries.js';
import { BLANK_NODE, type CachedNode, modeOf, ROOT_INO } from '../../../store/nodes.js';
import type { Admission } from './backpressure.js';
import { nodeToRemove } from './coalescing.js';
import type { Context } from '../../cache/context.js';
import type { Caller, Place } from '../../filesystem.js';
import type { MergeListener } from '../../cache/merger.js';
import type { Owners } from '../../cache/id-map.js';
import type { Reader } from '../read/reader.js';

const FOLDER_BYTES = 4096;

/** Makes, removes and moves names. */
export class Namespace {
  readonly #context: Context;
  readonly #reader: Reader;
  readonly #admission: Admission;
  readonly #owners: Owners;
  readonly #listener: MergeListener;

  constructor(context: Context, reader: Reader, admission: Admission, owners: Owners, listener: MergeListener) {
    this.#context = context;
    this.#reader = reader;
    this.#admission = admission;
    this.#owners = owners;
    this.#listener = listener;
  }

  async create(place: Place, what: NewObject, caller: Caller): Promise<number> {
    const { nodes, log } = this.#context.store;
    if (!isKnownType(what.mode)) throw new FsError('EINVAL');
    await this.#admission.waitForRoom(what.target?.length ?? 0, caller);
    return this.#commit([place], undefined, caller, (time) => {
      const parent = this.#vacant(place);
      const { asked, uid, gid } = this.#owners.newObject(what, parent.metadata.attributes, caller);
      const { mode, target, rdev = 0 } = asked;
      const folder = isFolder(mode);
      if (!folder && !isFile(mode)) this.#owners.checkCanDo('specialFiles');
      const size = folder ? FOLDER_BYTES : (target?.length ?? 0);
      const attributes = {
        mode,
        nlink: folder ? 2 : 1,
        uid,
        gid,
        rdev,
        size,
        blocks: 0,
        atime: time,
        mtime: time,
        ctime: time,
      };
      const metadata = { attributes, volume: parent.metadata.volume, target, xattrs: [] };
      const { ino } = nodes.add({ ...BLANK_NODE, ino: nodes.newIno(), metadata, home: place, listed: folder });
      this.#setEntry(place, ino, time, folder ? 1 : 0);
      log.append({ kind: 'create', node: ino, ...place, what: asked, time });
      return ino;
    });
  }

  async link(place: Place, ino: number, caller: Caller): Promise<void> {
    const { nodes, log } = this.#context.store;
    await this.#admission.waitForRoom(0, caller);
    await this.#commit([place], undefined, caller, (time) => {
      const node = nodes.get(ino);
      const parent = this.#vacant(place);
      this.#owners.checkCanDo('links');
      if (node.fate !== 'alive') throw new FsError('ENOENT');
      if (isFolder(modeOf(node))) throw new FsError('EPERM');
      if (node.metadata.volume !== parent.metadata.volume) throw new FsError('EXDEV');
      nodes.updateAttributes(ino, { nlink: node.metadata.attributes.nlink + 1, ctime: time });
      this.#setEntry(place, ino, time, 0);
      log.append({ kind: 'link', node: ino, ...place });
    });
  }

  remove(place: Place, expectFolder: boolean, caller: Caller): Promise<void> {
    return this.#commit([place], expectFolder ? place : undefined, caller, (time) => {
      const node = this.#occupant(place);
      this.#checkRemovable(node, expectFolder);
      const toRemove = this.#takeName(node, place, time);
      this.#setEntry(place, MISSING, time, expectFolder ? -1 : 0);
      if (toRemove) this.#context.store.log.append({ kind: 'remove', node: toRemove, ...place });
    });
  }

  rename(from: Place, to: Place, mayReplace: boolean, caller: Caller): Promise<void> {
    const { store } = this.#context;
    return this.#commit([from, to], to, caller, (time) => {
      const node = this.#occupant(from);
      const folder = isFolder(modeOf(node));
      const victim = store.nodes.find(store.lookup(to) ?? MISSING);
      if (victim && !mayReplace) throw new FsError('EEXIST');
      if (victim?.ino === node.ino) return;
      if (this.#writableFolder(to.folder).metadata.volume !== node.metadata.volume) throw new FsError('EXDEV');
      if (from.folder !== to.folder) this.#owners.checkCanDo('moves');
      if (folder && this.#isWithin(to.folder, node.ino)) throw new FsError('EINVAL');
      if (victim) this.#checkRemovable(victim, folder);

      let replaced = victim && this.#takeName(victim, to, time);
      // On the server the node may still have the new name too, and to rename one link onto another does nothing.
      if (replaced === node.ino) {
        store.log.append({ kind: 'remove', node: replaced, ...to });
        replaced = undefined;
      }
      this.#setEntry(from, MISSING, time, folder ? -1 : 0);
      this.#setEntry(to, node.ino, time, folder && !victim ? 1 : 0);
      store.nodes.updateAttributes(node.ino, { ctime: time });
      store.log.append({ kind: 'rename', node: node.ino, ...from, toFolder: to.folder, toName: to.name, replaced });
    });
  }

  /** Runs the work once the cache knows the places, and whether a folder at `emptied` is empty. */
  async #commit<T>(places: Place[], emptied: Place | undefined, caller: Caller, work: (time: bigint) => T): Promise<T> {
    const { store, clock } = this.#context;
    for (const place of places) await this.#reader.lookup(place);
    for (;;) {
      const unknown = places.find((place) => store.lookup(place) === undefined);
      const victim = emptied && store.nodes.find(store.lookup(emptied) ?? MISSING);
      const mayBeEmpty =
        victim && isFolder(modeOf(victim)) && !this.#reader.isListed(victim.ino) && !store.entries.hasAny(victim.ino);
      if (unknown) await this.#reader.lookup(unknown);
      else if (mayBeEmpty) await this.#reader.list(victim.ino, 0, () => false);
      else return this.#admission.commit(caller, () => work(clock.stamp()));
    }
  }

  /** Returns the node that the server is to remove from the place, if any. */
  #takeName(node: CachedNode, place: Place, time: bigint): number | undefined {
    const { store } = this.#context;
    const nlink = isFolder(modeOf(node))
      ? 0
      : Math.max(node.metadata.attributes.nlink, store.entries.placesOf(node.ino).length) - 1;
    store.nodes.updateAttributes(node.ino, { nlink, ctime: time }, nlink > 0 ? {} : { fate: 'unlinked' });
    if (nlink > 0) return node.ino;
    this.#listener.died();
    return nodeToRemove(store, node.ino, place);
  }

  #setEntry(place: Place, ino: number, time: bigint, subfoldersAdded: number): void {
    const { store } = this.#context;
    const { nlink } = store.nodes.get(place.folder).metadata.attributes;
    store.replaceEntry(place, ino);
    // A count of 1 is how a filesystem says that it does not count subfolders.
    const counted = nlink < 2 ? nlink : Math.max(2, nlink + subfoldersAdded);
    store.nodes.updateAttributes(place.folder, { nlink: counted, mtime: time, ctime: time });
    this.#listener.entrySet(place, ino);
  }

  /** Returns the folder. */
  #vacant(place: Place): CachedNode {
    if (this.#context.store.lookup(place) !== MISSING) throw new FsError('EEXIST');
    return this.#writableFolder(place.folder);
  }

  #occupant(place: Place): CachedNode {
    const { store } = this.#context;
    const node = store.nodes.find(store.lookup(place) ?? MISSING);
    if (!node) throw new FsError('ENOENT');
    if (node.metadata.volume !== this.#writableFolder(place.folder).metadata.volume) throw new FsError('EBUSY');
    return node;
  }

  #writableFolder(ino: number): CachedNode {
    const folder = this.#context.store.nodes.get(ino);
    if (folder.fate !== 'alive') throw new FsError('ENOENT');
    this.#owners.checkMayWrite(folder.metadata.attributes);
    return folder;
  }

  #checkRemovable(node: CachedNode, expectFolder: boolean): void {
    if (isFolder(modeOf(node)) !== expectFolder) throw new FsError(expectFolder ? 'ENOTDIR' : 'EISDIR');
    if (expectFolder && this.#context.store.entries.hasAny(node.ino)) throw new FsError('ENOTEMPTY');
  }

  #isWithin(ino: number, outer: number): boolean {
    const { entries } = this.#context.store;
    for (
      const seen = new Set<number>();
      ino !== outer && !seen.has(ino);
      ino = entries.placesOf(ino)[0]?.folder ?? ROOT_INO
    )
      seen.add(ino);
    return ino === outer;
  }
}

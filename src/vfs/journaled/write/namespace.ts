import { isFile, isFolder, isKnownType, type NewObject, S_IFCHR } from '../../../base/attributes.js';
import { FsError } from '../../../base/errors.js';
import { type Name, NO_NAME } from '../../../base/names.js';
import { EXCHANGE_PREFIX, renamesFor } from '../../../journal/exchanges.js';
import { MISSING } from '../../../store/entries.js';
import { BLANK_NODE, type CachedNode, modeOf, NOT_ON_SERVER, ROOT_INO } from '../../../store/nodes.js';
import type { Backpressure } from './backpressure.js';
import { nodeToRemove } from './coalescing.js';
import type { Context } from '../../cache/context.js';
import type { Caller, Entry } from '../../filesystem.js';
import type { Permissions } from '../../cache/permissions.js';
import type { Reader } from '../read/reader.js';
import { interimName } from './interim-names.js';
import type { UnnamedFiles } from './unnamed-files.js';

const FOLDER_BYTES = 4096;

export interface NamespaceListener {
  /** The entry has come to lead to the node, or to `MISSING`. */
  entrySet(entry: Entry, ino: number): void;
  /** A node has lost its last name. */
  nodeDied(): void;
}

interface Dependencies {
  reader: Reader;
  backpressure: Backpressure;
  permissions: Permissions;
  unnamedFiles: UnnamedFiles;
}

/** Creates, links, removes, renames and exchanges entries. Each call changes the cache and the oplog in one transaction. */
export class Namespace {
  readonly #context: Context;
  readonly #reader: Reader;
  readonly #backpressure: Backpressure;
  readonly #permissions: Permissions;
  readonly #unnamedFiles: UnnamedFiles;
  readonly #listener: NamespaceListener;

  constructor(
    context: Context,
    { reader, backpressure, permissions, unnamedFiles }: Dependencies,
    listener: NamespaceListener,
  ) {
    this.#context = context;
    this.#reader = reader;
    this.#backpressure = backpressure;
    this.#permissions = permissions;
    this.#unnamedFiles = unnamedFiles;
    this.#listener = listener;
  }

  async create(entry: Entry, what: NewObject, caller: Caller): Promise<number> {
    if (!isKnownType(what.mode)) throw new FsError('EINVAL');
    await this.#backpressure.waitForRoom(what.target?.length ?? 0, caller);
    return this.#commit([entry], undefined, caller, (time) => this.#create(entry, what, caller, time));
  }

  /** The new node is held, or it could be collected before the kernel has it. */
  async createUnnamed(folder: number, what: NewObject, caller: Caller): Promise<number> {
    const { store, kernel, clock } = this.#context;
    if (!isFile(what.mode)) throw new FsError('EINVAL');
    await this.#backpressure.waitForRoom(0, caller);
    const node = this.#backpressure.commit(caller, () => {
      const { ino } = this.#addNode(this.#writableFolder(folder), NO_NAME, what, caller, clock.stamp());
      return store.nodes.updateAttributes(ino, { nlink: 0 }, { liveness: 'unlinked' });
    });
    this.#unnamedFiles.add(node);
    kernel.hold(node.ino);
    return node.ino;
  }

  async link(entry: Entry, ino: number, caller: Caller): Promise<void> {
    const { nodes, oplog } = this.#context.store;
    await this.#backpressure.waitForRoom(0, caller);
    await this.#commit([entry], undefined, caller, (time) => {
      const node = nodes.get(ino);
      const parent = this.#folderForNewEntry(entry);
      const isUnnamed = this.#unnamedFiles.has(ino);
      if (!isUnnamed) this.#permissions.checkCanDo('links');
      if (!isUnnamed && node.liveness !== 'alive') throw new FsError('ENOENT');
      if (isFolder(modeOf(node))) throw new FsError('EPERM');
      if (node.metadata.volume !== parent.metadata.volume) throw new FsError('EXDEV');
      if (!isUnnamed) this.#permissions.checkMayLink(node.metadata);
      if (isUnnamed) this.#unnamedFiles.publish(node, entry, time);
      else {
        nodes.updateAttributes(ino, { nlink: node.metadata.attributes.nlink + 1, ctime: time });
        oplog.append({ kind: 'link', node: ino, ...entry });
      }
      this.#setEntry(entry, ino, time, 0);
    });
  }

  remove(entry: Entry, expectFolder: boolean, caller: Caller): Promise<void> {
    return this.#commit([entry], expectFolder ? entry : undefined, caller, (time) => {
      const node = this.#occupant(entry);
      this.#checkRemovable(node, expectFolder);
      const toRemove = this.#dropLink(node, entry, time);
      this.#setEntry(entry, MISSING, time, expectFolder ? -1 : 0);
      if (toRemove) this.#context.store.oplog.append({ kind: 'remove', node: toRemove, ...entry });
    });
  }

  rename(from: Entry, to: Entry, mayReplace: boolean, caller: Caller): Promise<void> {
    return this.#commit([from, to], to, caller, (time) => this.#rename(from, to, mayReplace, time));
  }

  async renameWithWhiteout(from: Entry, to: Entry, mayReplace: boolean, caller: Caller): Promise<void> {
    const { store } = this.#context;
    await this.#backpressure.waitForRoom(0, caller);
    return this.#commit([from, to], to, caller, (time) => {
      // overlayfs tests an upper layer with this call alone, and would fail later on one that cannot exchange.
      this.#permissions.checkCanExchange(this.#occupant(from).metadata.volume);
      this.#rename(from, to, mayReplace, time);
      if (store.lookup(from) === MISSING) this.#create(from, { mode: S_IFCHR, rdev: 0 }, caller, time);
    });
  }

  exchange(one: Entry, other: Entry, caller: Caller): Promise<void> {
    const { nodes, oplog } = this.#context.store;
    return this.#commit([one, other], undefined, caller, (time) => {
      const [first, second] = [this.#occupant(one), this.#occupant(other)];
      if (first.ino === second.ino) return;
      if (first.metadata.volume !== second.metadata.volume) throw new FsError('EXDEV');
      this.#permissions.checkCanExchange(first.metadata.volume);
      if (this.#isWithin(other.folder, first.ino) || this.#isWithin(one.folder, second.ino))
        throw new FsError('EINVAL');

      for (const node of one.folder === other.folder ? [] : [first, second])
        if (isFolder(modeOf(node))) this.#permissions.checkMayWrite(node.metadata);

      const subfoldersGained = Number(isFolder(modeOf(second))) - Number(isFolder(modeOf(first)));
      this.#setEntry(one, second.ino, time, subfoldersGained);
      this.#setEntry(other, first.ino, time, -subfoldersGained);
      for (const { ino } of [first, second]) nodes.updateAttributes(ino, { ctime: time });
      const interim = interimName(EXCHANGE_PREFIX, oplog, time);
      for (const rename of renamesFor({ ...one, node: first.ino }, { ...other, node: second.ino }, interim))
        oplog.append(rename);
    });
  }

  #create(entry: Entry, what: NewObject, caller: Caller, time: bigint): number {
    const { ino, asked } = this.#addNode(this.#folderForNewEntry(entry), entry.name, what, caller, time);
    this.#setEntry(entry, ino, time, isFolder(asked.mode) ? 1 : 0);
    this.#context.store.oplog.append({ kind: 'create', node: ino, ...entry, what: asked, time });
    return ino;
  }

  /** Adds the node of a new object. `asked` is what to ask the server for. */
  #addNode(
    parent: CachedNode,
    name: Name,
    what: NewObject,
    caller: Caller,
    time: bigint,
  ): { ino: number; asked: NewObject } {
    const { nodes } = this.#context.store;
    const { asked, uid, gid, xattrs } = this.#permissions.newObject(what, parent.metadata, caller);
    const { mode, target, rdev = 0 } = asked;
    const folder = isFolder(mode);
    if (!folder && !isFile(mode)) this.#permissions.checkCanDo('specialFiles');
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
    const metadata = { attributes, volume: parent.metadata.volume, target, xattrs };
    const { ino } = nodes.add({
      ...BLANK_NODE,
      ...NOT_ON_SERVER,
      ino: nodes.newIno(),
      metadata,
      lastEntry: { folder: parent.ino, name },
      listed: folder,
    });
    return { ino, asked };
  }

  #rename(from: Entry, to: Entry, mayReplace: boolean, time: bigint): void {
    const { store } = this.#context;
    const node = this.#occupant(from);
    const folder = isFolder(modeOf(node));
    const victim = store.nodes.find(store.lookup(to) ?? MISSING);
    if (victim && !mayReplace) throw new FsError('EEXIST');
    if (victim?.ino === node.ino) return;
    if (this.#writableFolder(to.folder).metadata.volume !== node.metadata.volume) throw new FsError('EXDEV');
    if (from.folder !== to.folder) this.#permissions.checkCanDo('moves');
    if (folder && this.#isWithin(to.folder, node.ino)) throw new FsError('EINVAL');
    // A folder that moves has its entry ".." rewritten.
    if (folder && from.folder !== to.folder) this.#permissions.checkMayWrite(node.metadata);
    if (victim) this.#prepareToReplace(node, victim, to);

    let replaced = victim && this.#dropLink(victim, to, time);
    // On the server, the node may still have the new name too. Renaming one hard link onto another does nothing, so
    // remove that name first.
    if (replaced === node.ino) {
      store.oplog.append({ kind: 'remove', node: replaced, ...to });
      replaced = undefined;
    }
    this.#setEntry(from, MISSING, time, folder ? -1 : 0);
    this.#setEntry(to, node.ino, time, folder && !victim ? 1 : 0);
    store.nodes.updateAttributes(node.ino, { ctime: time });
    store.oplog.append({ kind: 'rename', node: node.ino, ...from, toFolder: to.folder, toName: to.name, replaced });
  }

  /**
   * Fetches until the cache knows all of `entries`, and whether a folder at `mustBeEmpty` is empty. Then runs `work` in
   * a transaction.
   */
  async #commit<T>(
    entries: Entry[],
    mustBeEmpty: Entry | undefined,
    caller: Caller,
    work: (time: bigint) => T,
  ): Promise<T> {
    const { store, clock } = this.#context;
    for (const entry of entries) await this.#reader.lookup(entry);
    for (;;) {
      const unknown = entries.find((entry) => store.lookup(entry) === undefined);
      const victim = mustBeEmpty && store.nodes.find(store.lookup(mustBeEmpty) ?? MISSING);
      const mayBeEmpty =
        victim && isFolder(modeOf(victim)) && !this.#reader.isListed(victim.ino) && !store.entries.hasAny(victim.ino);
      if (unknown) await this.#reader.lookup(unknown);
      else if (mayBeEmpty) await this.#reader.list(victim.ino, 0, () => false);
      else return this.#backpressure.commit(caller, () => work(clock.stamp()));
    }
  }

  #prepareToReplace(node: CachedNode, victim: CachedNode, { folder }: Entry): void {
    const { store, kernel } = this.#context;
    const replaced = victim.metadata.attributes;
    this.#permissions.checkMayUnname(store.nodes.get(folder).metadata.attributes, replaced);
    this.#checkRemovable(victim, isFolder(modeOf(node)));
    const gid = this.#permissions.groupForSave(node.ino, node.metadata.attributes, replaced);
    if (gid === undefined) return;
    store.oplog.append({ kind: 'change', node: node.ino, changes: { gid } });
    store.nodes.updateAttributes(node.ino, { gid });
    kernel.nodeChanged(node.ino);
  }

  /** Takes one link from the node. Returns the node that the server must remove from the entry, if any. */
  #dropLink(node: CachedNode, entry: Entry, time: bigint): number | undefined {
    const { store } = this.#context;
    const nlink = isFolder(modeOf(node))
      ? 0
      : Math.max(node.metadata.attributes.nlink, store.entries.entriesOf(node.ino).length) - 1;
    store.nodes.updateAttributes(node.ino, { nlink, ctime: time }, nlink > 0 ? {} : { liveness: 'unlinked' });
    if (nlink > 0) return node.ino;
    this.#listener.nodeDied();
    return nodeToRemove(store, node.ino, entry);
  }

  #setEntry(entry: Entry, ino: number, time: bigint, subfoldersAdded: number): void {
    const { store } = this.#context;
    const { nlink } = store.nodes.get(entry.folder).metadata.attributes;
    store.replaceEntry(entry, ino);
    // A count of 1 is how a filesystem says that it does not count subfolders.
    const counted = nlink < 2 ? nlink : Math.max(2, nlink + subfoldersAdded);
    store.nodes.updateAttributes(entry.folder, { nlink: counted, mtime: time, ctime: time });
    this.#listener.entrySet(entry, ino);
  }

  /** Throws unless a new name may be made at the entry. Returns the entry's folder. */
  #folderForNewEntry(entry: Entry): CachedNode {
    if (this.#context.store.lookup(entry) !== MISSING) throw new FsError('EEXIST');
    return this.#writableFolder(entry.folder);
  }

  /** Returns the node at the entry. Throws if there is none, or if its name may not be removed. */
  #occupant(entry: Entry): CachedNode {
    const { store } = this.#context;
    const node = store.nodes.find(store.lookup(entry) ?? MISSING);
    if (!node) throw new FsError('ENOENT');
    const { metadata } = this.#writableFolder(entry.folder);
    if (node.metadata.volume !== metadata.volume) throw new FsError('EBUSY');
    this.#permissions.checkMayUnname(metadata.attributes, node.metadata.attributes);
    return node;
  }

  #writableFolder(ino: number): CachedNode {
    const folder = this.#context.store.nodes.get(ino);
    if (folder.liveness !== 'alive') throw new FsError('ENOENT');
    this.#permissions.checkMayWrite(folder.metadata);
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
      ino = entries.entriesOf(ino)[0]?.folder ?? ROOT_INO
    )
      seen.add(ino);
    return ino === outer;
  }
}

import { defaultAclOf } from '../../base/acl.js';
import {
  type AttributeChanges,
  isFile,
  isFolder,
  isSymlink,
  type NewObject,
  PERMISSION_BITS,
  privilegeBits,
  S_ISGID,
  type Xattr,
} from '../../base/attributes.js';
import { isTransient } from '../../base/backing-ids.js';
import type { Range } from '../../base/bytes.js';
import { FsError, hasCode, unless } from '../../base/errors.js';
import { type Name, NO_NAME } from '../../base/names.js';
import { checkChanges, permittedObject } from '../../journal/identity.js';
import { refOf } from '../../journal/operations.js';
import { progressMark } from '../../journal/progress-mark.js';
import type { TreeFile, TreeStat } from '../../tree/tree.js';
import type { Context } from '../context.js';
import { type Action, Audit } from './audit.js';
import { copyFile } from './copy-file.js';
import { appendWhole } from './torn-appends.js';
import type { Peer } from '../peer.js';
import { claimOf } from '../tracking/claims.js';
import type { Located } from '../tracking/reconciler.js';
import type { KnownObject } from '../state/catalog.js';
import { type Cause, NO_CACHE } from '../tracking/versions.js';

/** How near to this machine's clock a time from a stock client must be to stand for the present. */
const PRESENT_MS = 600_000;

export interface LocatedEntry {
  folder: Located;
  name: Name;
}

/** Puts a write's bytes in place without writing them, as a hole or a reflink. Resolves to false if it could not. */
export type Shortcut = (file: TreeFile) => Promise<boolean>;

interface WriteOptions {
  mtime?: bigint;
  /** The file, if the caller has it open. */
  file?: TreeFile;
  shortcut?: Shortcut;
}

/** What an edit may change, and so what must be reconciled after it. */
interface Touched {
  action: Action;
  entries?: LocatedEntry[];
  objects?: (Located | undefined)[];
  content?: Range;
  /** What the edit only reads. */
  source?: Located;
  /** The entries whose objects the edit renames. */
  movedFrom?: LocatedEntry[];
}

interface ContentEdit {
  action?: 'truncate' | 'copy';
  object: Located;
  content: Range;
  expectedSize: number;
  /** The file, if the caller has it open. */
  target?: TreeFile | 'forAppending';
  /** The file that the bytes are copied from. */
  source?: Located;
}

const hasDefaultAcl = async ({ node }: Located): Promise<boolean> =>
  node.hasDefaultAcl?.() ?? defaultAclOf({ xattrs: await node.xattrs() }) !== undefined;

/**
 * Changes the tree on behalf of one cache, or of stock 9P clients (`NO_CACHE`). Each change is journaled with its
 * author, and noted as unflushed. Call its methods within a job. They throw `Busy`, and change nothing, if a suspended
 * job has claimed what they would change.
 */
export class Editor {
  readonly isReadOnly: boolean;

  readonly #context: Context;
  readonly #cache: number;
  readonly #audit: Audit | undefined;

  constructor(context: Context, cache: number, peer: Peer) {
    this.isReadOnly = context.identity.readOnly || peer.readOnly;
    this.#context = context;
    this.#cache = cache;
    this.#audit = context.audit && new Audit(context, cache, peer);
  }

  /** The object gets `acls` unless its folder has a default ACL. */
  async create(entry: LocatedEntry, what: NewObject, time?: bigint, acls?: Xattr[]): Promise<KnownObject> {
    const { folder, name } = entry;
    const permitted = permittedObject(this.#context.identity, what);
    let backingId: string | undefined;
    await this.#edit({ action: 'create', entries: [entry] }, async () => {
      const isClosed = acls && !(await hasDefaultAcl(folder));
      await folder.node.create(name, isClosed ? { ...permitted, mode: permitted.mode & ~0o077 } : permitted);
      try {
        backingId = await this.finishCreating(entry, what, time, acls);
      } catch (error) {
        await folder.node.unlink(name, isFolder(what.mode));
        throw error;
      }
    });
    const { catalog } = this.#context.state;
    const created = catalog.get(catalog.entry(folder.id, name) ?? 0);
    if (!created) throw new FsError('ENOENT');
    // While the job waited for its turn, a program on the server may have put another object there.
    if (this.#context.jobs.wasSuspended && created.backingId !== backingId && !isTransient(created.backingId))
      throw new FsError('EEXIST');
    // Other kinds of object cannot be opened, and reach the disk with their folder.
    if (isFile(what.mode) || isFolder(what.mode)) this.#context.durability.unflushed.noteObject(created.id);
    return created;
  }

  /** Gives a new object its owner, its times, and the permission bits that the umask may have removed. Resolves to its backing id. */
  async finishCreating(
    { folder, name }: LocatedEntry,
    what: NewObject,
    time?: bigint,
    acls?: Xattr[],
  ): Promise<string> {
    const { mode, uid, gid } = permittedObject(this.#context.identity, what);
    const node = await folder.node.child(name);
    if (!node) throw new FsError('ENOENT');
    try {
      const { backingId, attributes: made } = await node.stat();
      let wanted = (mode | (isFolder(mode) ? made.mode & S_ISGID : 0)) & PERMISSION_BITS;
      // A default ACL takes the place of the umask, and what it has removed stays so.
      if (wanted & ~made.mode & 0o777 && (await hasDefaultAcl(folder))) wanted &= made.mode | ~0o777;
      // A server that is not root, or a filesystem without Unix modes, refuses these changes. The object is usable
      // anyway.
      if ((uid ?? made.uid) !== made.uid || (gid ?? made.gid) !== made.gid)
        await unless(['EPERM'], node.change({ uid, gid }));
      const givesAcls = acls !== undefined && !(await hasDefaultAcl(folder));
      for (const acl of givesAcls ? acls : []) await node.setXattr(acl.name, acl.value);
      if (!isSymlink(mode) && wanted !== (made.mode & PERMISSION_BITS))
        await unless(['EPERM'], node.change({ mode: wanted }));
      await unless(['EPERM'], node.change({ atime: time, mtime: time }));
      return backingId;
    } finally {
      node.close();
    }
  }

  link(entry: LocatedEntry, existing: Located): Promise<void> {
    return this.#edit({ action: 'link', entries: [entry], objects: [existing] }, () =>
      entry.folder.node.link(entry.name, existing.node),
    );
  }

  unlink(entry: LocatedEntry, object: Located): Promise<void> {
    const folder = isFolder(this.#catalogObject(object).metadata.attributes.mode);
    return this.#edit({ action: 'remove', entries: [entry], objects: [object] }, () =>
      entry.folder.node.unlink(entry.name, folder),
    );
  }

  /** Without `replaced`, the rename fails if the new name exists. */
  rename(from: LocatedEntry, to: LocatedEntry, replaced: Located | undefined): Promise<void> {
    return this.#edit({ action: 'rename', entries: [to, from], objects: [replaced], movedFrom: [from] }, () =>
      from.folder.node.rename(from.name, to.folder.node, to.name, replaced !== undefined),
    );
  }

  exchange(one: LocatedEntry, other: LocatedEntry): Promise<void> {
    const entries = [other, one];
    return this.#edit({ action: 'exchange', entries, movedFrom: entries }, async () => {
      if (!one.folder.node.exchange) throw new FsError('EOPNOTSUPP');
      await one.folder.node.exchange(one.name, other.folder.node, other.name);
    });
  }

  write(object: Located, offset: number, data: Buffer, options: WriteOptions): Promise<void> {
    const { size } = this.#catalogObject(object).metadata.attributes;
    const end = offset + data.length;
    const content = { start: Math.min(offset, size), end };
    return this.#editContent(
      { object, content, expectedSize: Math.max(size, end), target: options.file },
      async (file) => {
        await this.#withTimes(object, { mtime: options.mtime }, async () => {
          if (!(await options.shortcut?.(file))) await file.write(offset, data);
        });
      },
    );
  }

  /** Writes with O_APPEND, so that a line which a program on the server adds at the same moment is not overwritten. */
  append(object: Located, data: Buffer, mtime: bigint | undefined): Promise<void> {
    const { size } = this.#catalogObject(object).metadata.attributes;
    const content = { start: size, end: size + data.length };
    return this.#editContent({ object, content, expectedSize: content.end, target: 'forAppending' }, (file) =>
      this.#withTimes(object, { mtime }, () => appendWhole(object.node, file, size, data)),
    );
  }

  async copy(object: Located, source: Located, length: number): Promise<void> {
    const from = await source.node.open({ read: true, asOwner: true });
    try {
      await this.#editContent(
        { action: 'copy', object, content: { start: 0, end: length }, expectedSize: length, source },
        (file) => copyFile(from, file, length, this.#context.clock),
      );
    } finally {
      from.close();
    }
  }

  /** Resolves to the number of bytes copied, which is short if the source is. */
  async copyRange(object: Located, offset: number, source: Located, start: number, length: number): Promise<number> {
    const { size } = this.#catalogObject(object).metadata.attributes;
    const content = { start: Math.min(offset, size), end: offset + length };
    let count = 0;
    const from = await source.node.open({ read: true });
    try {
      const to = await object.node.open({ write: true, asOwner: true });
      await this.#editContent(
        { action: 'copy', object, content, expectedSize: Math.max(size, content.end), target: to, source },
        async () => {
          count = (await to.copyFrom?.(from, { start, end: start + length }, offset)) ?? 0;
          const rest = await from.read(start + count, length - count);
          await to.write(offset + count, rest);
          count += rest.length;
        },
      ).finally(() => to.close());
      return count;
    } finally {
      from.close();
    }
  }

  async change(object: Located, { size, ...changes }: AttributeChanges, file?: TreeFile): Promise<void> {
    const current = this.#catalogObject(object).metadata.attributes;
    checkChanges(this.#context.identity, current, changes);
    const { mode, uid, gid, atime, mtime } = changes;
    if (size === undefined)
      return this.#edit({ action: 'attributes', objects: [object] }, () => this.#changeOrTouch(object, changes));
    const content = { start: Math.min(size, current.size), end: Math.max(size, current.size) };
    return this.#editContent(
      { action: 'truncate', object, content, expectedSize: size, target: file },
      async (opened) => {
        await this.#withTimes(object, { atime, mtime }, () => opened.truncate(size));
        await object.node.change({ mode, uid, gid });
      },
    );
  }

  setXattr(object: Located, name: Name, value: Buffer | undefined): Promise<void> {
    return this.#edit({ action: 'attributes', objects: [object] }, () => object.node.setXattr(name, value));
  }

  checkWritable(): void {
    if (this.isReadOnly) throw new FsError('EROFS');
  }

  #catalogObject({ id }: Located): KnownObject {
    const object = this.#context.state.catalog.get(id);
    if (!object) throw new FsError('ESTALE');
    return object;
  }

  /**
   * Runs a change of content and then sets the file's times. For a cache, the atime holds a progress mark meanwhile
   * (journal/progress-mark.ts). Only a file's owner may set its times, so on other files the server's own times remain.
   */
  async #withTimes(
    object: Located,
    times: { atime?: bigint; mtime?: bigint },
    change: () => Promise<void>,
  ): Promise<void> {
    const { node } = object;
    let { atime } = times;
    if (times.mtime !== undefined && this.#cache !== NO_CACHE && this.#context.tree.sync) {
      atime ??= this.#catalogObject(object).metadata.attributes.atime;
      await unless(['EPERM'], node.change({ atime: progressMark(times.mtime, this.#context.clock.stamp()) }));
    }
    await change().catch(async (error: unknown) => {
      // This only removes the progress mark. The error to report is that of the failed change.
      await node.change({ atime }).catch(() => undefined);
      throw error;
    });
    await unless(['EPERM'], node.change({ atime, mtime: times.mtime }));
  }

  /**
   * Anyone who may write a file may set its times to the present, but only its owner to a given time. A mount sends the
   * present as a time, and has refused any other for a file of someone else.
   */
  async #changeOrTouch({ node }: Located, changes: AttributeChanges): Promise<void> {
    const { mode, uid, gid, atime, mtime } = changes;
    try {
      await node.change(changes);
    } catch (error) {
      const isTouch = (mode ?? uid ?? gid) === undefined && mtime !== undefined && atime === mtime;
      if (!isTouch || !node.touch || !hasCode(error, 'EPERM')) throw error;
      const isPresent = Math.abs(Number(mtime / 1_000_000n) - this.#context.clock.now()) < PRESENT_MS;
      if (this.#cache === NO_CACHE && !isPresent) throw error;
      await node.touch();
    }
  }

  #noteAuthor(id: number, name = NO_NAME): void {
    if (this.#cache !== NO_CACHE) this.#context.durability.unflushed.noteAuthor(id, name, this.#cache);
  }

  async #editContent(
    { action, object, content, expectedSize, target, source }: ContentEdit,
    work: (file: TreeFile) => Promise<void>,
  ): Promise<void> {
    const { mode, size } = this.#catalogObject(object).metadata.attributes;
    if (!isFile(mode)) throw new FsError(isFolder(mode) ? 'EISDIR' : 'EINVAL');
    const append = target === 'forAppending';
    const given = append ? undefined : target;
    const edited = await this.#edit({ action: action ?? 'write', objects: [object], content, source }, async () => {
      const file = given ?? (await object.node.open({ write: true, append, asOwner: this.#cache !== NO_CACHE }));
      try {
        // The kernel does not clear the setuid and setgid bits when root writes.
        if (privilegeBits(mode) && !this.#context.identity.trustIds) {
          await unless(['EPERM'], object.node.change({ mode: mode & ~privilegeBits(mode) }));
        }
        await work(file);
      } finally {
        if (!given) file.close();
      }
    }).then(() => this.#catalogObject(object));
    if (content.start < size && expectedSize > 0) this.#context.durability.unflushed.noteOverwritten(object.id);
    // An unexpected size means that a program on the server changed the file at the same moment.
    if (edited.metadata.attributes.size !== expectedSize)
      await this.#context.reconciler.reconcile(object, { cache: NO_CACHE, content: 'changed' });
  }

  /** Runs the edit and reconciles what it touched, even if it fails: a failed edit may have had part of its effect. */
  async #edit(
    { action, entries = [], objects = [], content, source, movedFrom = [] }: Touched,
    work: () => Promise<void>,
  ): Promise<void> {
    const { jobs, claims, state, reconciler, outside, durability } = this.#context;
    const idAt = ({ folder, name }: LocatedEntry): number | undefined => state.catalog.entry(folder.id, name);
    const subjects = objects.filter((object) => object !== undefined);
    const changed = subjects.map(({ id }) => id);
    for (const entry of entries) changed.push(entry.folder.id, idAt(entry) ?? entry.folder.id);
    const claim = claimOf({
      changed,
      entries: entries.map(({ folder, name }) => ({ folder: folder.id, name })),
      needed: source && [source.id],
    });
    // Other jobs could not find their way to anything below a folder that is being renamed.
    const movesFolder = movedFrom.some((entry) =>
      isFolder(state.catalog.get(idAt(entry) ?? 0)?.metadata.attributes.mode ?? 0),
    );
    // The job may get its turn back long after the work has ended. What changes in between is another writer's doing.
    let statAtEnd: TreeStat | undefined;
    const workAndLook = async (): Promise<void> => {
      try {
        await work();
      } finally {
        outside.discardOwn(
          subjects.map(({ id }) => id),
          claim.entries.map(refOf),
        );
      }
      if (entries.length === 0) statAtEnd = await subjects[0]?.node.stat();
    };
    this.checkWritable();
    claims.checkUnclaimed(claim.changed);
    const noteFailure = this.#audit?.announce(
      action,
      claim.entries[0] ?? (subjects[0] as Located).id,
      claim.entries[1] ?? (action === 'link' ? subjects[0] : source)?.id,
    );
    try {
      await jobs.whileWaiting(workAndLook(), claim, !movesFolder);
    } catch (error) {
      noteFailure?.(error);
      throw error;
    } finally {
      for (const { folder, name } of movedFrom) reconciler.identities.noteMovedFrom({ folder: folder.id, name });
      const cause: Cause = { cache: this.#cache, content: content ?? 'untouched' };
      for (const { id } of [...subjects, ...entries.map(({ folder }) => folder)]) durability.unflushed.noteObject(id);
      durability.flushSoon();
      for (const { folder, name } of entries) {
        const named = await reconciler.reconcileEntry(folder, name, { cause });
        this.#noteAuthor(folder.id, name);
        if (named) this.#noteAuthor(named.id);
      }
      for (const object of subjects) {
        const { nlink } = (await reconciler.reconcile(object, cause, statAtEnd)).metadata.attributes;
        if (nlink === 0) durability.unflushed.forgetObject(object.id);
        this.#noteAuthor(object.id);
        if (statAtEnd && jobs.wasSuspended) await reconciler.reconcile(object, { cache: NO_CACHE, content: 'same' });
      }
      for (const { folder } of entries) await reconciler.reconcile(folder, cause);
      for (const id of claim.missedWrites) outside.noteWritten(id);
      for (const { id } of this.#context.tree.reusesBackingIds && entries.length > 0 ? subjects : []) {
        if (this.#context.state.catalog.get(id)?.metadata.attributes.nlink === 0)
          this.#context.state.catalog.retireBackingId(id);
      }
    }
  }
}

import { encodeAcl, inheritedFrom, isAclName } from '../../base/acl.js';
import {
  type AttributeChanges,
  isFile,
  isFolder,
  isSymlink,
  type NewObject,
  PERMISSION_BITS,
  typeOf,
  type Xattr,
  XATTR_PREFIX,
} from '../../base/attributes.js';
import { FsError, hasCode, unless } from '../../base/errors.js';
import { checkName, type Name } from '../../base/names.js';
import { alignedPieces, MiB } from '../../base/bytes.js';
import type { ForeignFile, ForeignServer, ForeignStat } from '../../remote/foreign.js';
import { MISSING } from '../../store/entries.js';
import { modeOf, sizeOf } from '../../store/nodes.js';
import type { Context } from '../cache/context.js';
import {
  type Caller,
  type ChangeRequest,
  checkStillWanted,
  type OpenedFile,
  type OpenRequest,
  type Entry,
  type XattrCondition,
} from '../filesystem.js';
import type { Permissions } from '../cache/permissions.js';
import type { ClockChecks } from './clock-checks.js';
import type { Lookups } from './lookups.js';
import type { MetadataCache } from './metadata-cache.js';
import type { OpenFiles } from './open-files.js';

interface Dependencies {
  server: ForeignServer;
  metadataCache: MetadataCache;
  lookups: Lookups;
  files: OpenFiles;
  permissions: Permissions;
  clockChecks: ClockChecks;
}

/**
 * Emulates the truncation of an unlinked file by writing zeros. Only the cache then knows the file's exact new size.
 */
async function zeroBetween(fid: ForeignFile, size: number, oldSize: number): Promise<void> {
  const range = size > oldSize ? { start: size - 1, end: size } : { start: size, end: oldSize };
  for (const { start, end } of alignedPieces(range, MiB)) await fid.write(start, Buffer.alloc(end - start));
}

/** Changes names and attributes on the server, and then in the cache. */
export class MetadataCalls {
  constructor(
    private readonly context: Context,
    private readonly parts: Dependencies,
  ) {}

  async create(entry: Entry, what: NewObject): Promise<number> {
    const { server, metadataCache } = this.parts;
    const noteTime = this.parts.clockChecks.beginCreation();
    const acls = this.#inheritedAcls(entry, what.mode);
    const stat = await server.create(metadataCache.pathOf(entry.folder), checkName(entry.name), what);
    return this.#ensureAcls(await this.#noteCreated(entry, stat, noteTime), acls);
  }

  async createAndOpen(
    entry: Entry,
    mode: number,
    request: OpenRequest,
    caller: Caller,
  ): Promise<OpenedFile & { ino: number }> {
    const { server, metadataCache, files } = this.parts;
    const access = { read: request.read, write: true };
    const noteTime = this.parts.clockChecks.beginCreation();
    const acls = this.#inheritedAcls(entry, mode);
    const { file: fid, stat } = await server
      .createFile(metadataCache.pathOf(entry.folder), checkName(entry.name), mode, access)
      .catch((error: unknown) => {
        metadataCache.expireAll();
        // On ESTALE the kernel retries the open, and finds the file that exists.
        throw hasCode(error, 'EEXIST') && !request.exclusive ? new FsError('ESTALE') : error;
      });
    try {
      const ino = await this.#ensureAcls(await this.#noteCreated(entry, stat, noteTime), acls);
      checkStillWanted(caller);
      return { ino, ...files.adopt(ino, request, fid, false) };
    } catch (error) {
      fid.close();
      throw error;
    }
  }

  async link(entry: Entry, ino: number): Promise<void> {
    const { server, metadataCache, lookups } = this.parts;
    await server.call('change', (calls) =>
      calls.link(metadataCache.pathOf(entry.folder), checkName(entry.name), metadataCache.pathOf(ino)),
    );
    this.#setEntry(entry, ino);
    await lookups.refresh(ino, 0);
  }

  async remove(entry: Entry, folderExpected: boolean): Promise<void> {
    const { server, metadataCache } = this.parts;
    await this.#keepOpenFilesAlive(entry);
    await server.call('change', (calls) =>
      calls.remove(metadataCache.pathOf(entry.folder), checkName(entry.name), folderExpected),
    );
    this.#setEntry(entry, MISSING, true);
  }

  async rename(from: Entry, to: Entry, mayReplace: boolean): Promise<void> {
    const { server, metadataCache, lookups } = this.parts;
    const ino = await lookups.lookup(from);
    if (ino === MISSING) throw new FsError('ENOENT');
    await this.#keepOpenFilesAlive(to);
    if (mayReplace) await this.#keepGroupOfReplaced(ino, to);
    await server.rename(
      metadataCache.pathOf(from.folder),
      from.name,
      metadataCache.pathOf(to.folder),
      checkName(to.name),
      mayReplace,
    );
    if (this.context.store.entries.get(to) === ino) return;
    this.#setEntry(to, ino, true);
    this.#setEntry(from, MISSING);
  }

  async change(ino: number, request: ChangeRequest, caller: Caller): Promise<void> {
    const { server, metadataCache, lookups, files, permissions } = this.parts;
    if (request.growOnly) await lookups.refresh(ino, 0);
    const node = this.context.store.nodes.get(ino);
    if (request.growOnly && (request.size ?? 0) <= sizeOf(node)) return;
    const now = this.context.clock.stamp();
    const timeOf = (time: bigint | 'now' | undefined): bigint | undefined => (time === 'now' ? now : time);
    const { mode, uid, gid, size } = request;
    // A truncation sets the mtime by itself, whereas setting a time explicitly is only allowed to the file's owner.
    const mtime = size !== undefined && request.mtime === 'now' ? undefined : timeOf(request.mtime);
    const wanted: AttributeChanges = {
      mode: mode === undefined ? mode : mode & PERMISSION_BITS,
      uid,
      gid,
      atime: timeOf(request.atime),
      mtime,
    };
    const changes = permissions.toServer(node, wanted);
    // Foreign servers follow a symlink when they change attributes, so the change would hit the target. It is dropped instead.
    if (isSymlink(modeOf(node)) && !server.isController) return;
    const writer = files.get(ino, caller) ?? files.ofNode(ino).find((file) => file.request.write);
    const send = async (): Promise<ForeignStat | undefined> => {
      const mayUseFid =
        node.liveness !== 'alive' || size !== undefined || (writer && (await files.fidFollowsFile(writer)));
      const fid = writer && mayUseFid ? await files.fidOf(writer) : undefined;
      // diod 1.0 resolves a fid by the path that it was opened with, which may lead to another file by now.
      if (fid && (fid.followsFile || (await unless(['ENOENT'], fid.stat()))?.backingId === node.backingId))
        return (await fid.withStat(fid.change({ ...changes, size })))[1];
      if (node.liveness === 'alive')
        return server.change(metadataCache.pathOf(ino), node.backingId, { ...changes, size });
      if (node.liveness === 'lost') throw new FsError('ESTALE');
      if (fid && size !== undefined) await zeroBetween(fid, size, sizeOf(node));
      return undefined;
    };
    const stat = await files.keepingOpen(writer, () => server.repeating('change', send));
    if (node.liveness !== 'alive') {
      const given = Object.entries({ ...changes, size, mode: mode && typeOf(modeOf(node)) | mode }).filter(
        ([, value]) => value !== undefined,
      );
      return metadataCache.noteOwnChange(ino, Object.fromEntries(given));
    }
    if (stat && size === undefined) return void metadataCache.noteStat(ino, stat);
    if (stat && stat.attributes.size === size) return metadataCache.noteOwnChangeWithStat(ino, stat);
    if (size !== undefined) metadataCache.noteOwnChange(ino, { size });
    await lookups.refresh(ino, 0);
  }

  async setXattr(ino: number, name: Name, value: Buffer | undefined, must: XattrCondition): Promise<void> {
    const { server, metadataCache } = this.parts;
    if (isAclName(name)) return this.#setAcl(ino, name, value);
    if (!name.startsWith(XATTR_PREFIX)) throw new FsError('EOPNOTSUPP');
    if (must && !(await server.calls()).lacks.includes('xattrs')) {
      const xattrs = await server.call('read', (calls) => calls.xattrs(metadataCache.pathOf(ino)));
      const exists = xattrs.some((xattr) => xattr.name === name);
      if (exists !== (must === 'exist')) throw new FsError(exists ? 'EEXIST' : 'ENODATA');
    }
    await this.#sendXattr(ino, name, value);
    metadataCache.expire(ino);
  }

  /** A server also ends this request when its connection ends, so a removal that is repeated may find nothing. */
  async #sendXattr(ino: number, name: Name, value: Buffer | undefined): Promise<void> {
    const { server, metadataCache } = this.parts;
    let tries = 0;
    await server.call('change', (calls) =>
      unless(tries++ > 0 && !value ? ['ENODATA'] : [], calls.setXattr(metadataCache.pathOf(ino), name, value)),
    );
  }

  /** An access ACL sets the mode too, so the node is fetched again. Removing an ACL that is not there succeeds. */
  async #setAcl(ino: number, name: Name, value: Buffer | undefined): Promise<void> {
    const { metadataCache, lookups, permissions } = this.parts;
    const acl = permissions.aclToServer(this.context.store.nodes.get(ino).metadata.attributes, name, value);
    await unless(acl ? [] : ['ENODATA'], this.#sendXattr(ino, name, acl && encodeAcl(acl)));
    metadataCache.noteOwnChange(ino);
    await lookups.refresh(ino, 0);
  }

  #inheritedAcls({ folder }: Entry, mode: number): Xattr[] {
    return inheritedFrom(this.context.store.nodes.get(folder).metadata, mode).xattrs;
  }

  /** If the folder has just lost its default ACL, the new object's mask would stay as the rights of its group. */
  async #ensureAcls(ino: number, inherited: Xattr[]): Promise<number> {
    const { metadataCache, lookups } = this.parts;
    if (inherited.length === 0 || this.context.store.nodes.get(ino).metadata.xattrs.length > 0) return ino;
    for (const { name, value } of inherited) await this.#sendXattr(ino, name, value);
    metadataCache.noteOwnChange(ino);
    await lookups.refresh(ino, 0);
    return ino;
  }

  async #keepGroupOfReplaced(ino: number, entry: Entry): Promise<void> {
    const { server, metadataCache, permissions } = this.parts;
    const { nodes, entries } = this.context.store;
    const [saved, replaced] = [nodes.get(ino), nodes.find(entries.get(entry) ?? MISSING)];
    const gid = replaced && permissions.groupForSave(ino, saved.metadata.attributes, replaced.metadata.attributes);
    if (gid === undefined) return;
    await server.change(metadataCache.pathOf(ino), saved.backingId, { gid });
    metadataCache.noteOwnChange(ino, { gid });
  }

  async #noteCreated(
    entry: Entry,
    given: ForeignStat | undefined,
    noteTime: (stat: ForeignStat) => void,
  ): Promise<number> {
    const { server, metadataCache } = this.parts;
    const stat = given ?? (await server.stat([...metadataCache.pathOf(entry.folder), entry.name]));
    if (!stat) throw new FsError('ENOENT');
    noteTime(stat);
    // A new object can reuse the qid of the last object with this name, so the old node must not be taken for it.
    this.#setEntry(entry, MISSING);
    if (isFolder(stat.attributes.mode)) metadataCache.noteOwnEntryChange(entry, 1);
    return metadataCache.noteEntry(entry, stat, 'own');
  }

  #setEntry(entry: Entry, ino: number, isRemoval = false): void {
    const { store } = this.context;
    const { metadataCache } = this.parts;
    const before = store.entries.get(entry) ?? MISSING;
    store.transaction(() => {
      const wasLastName = store.nodes.find(before)?.metadata.attributes.nlink === 1;
      const linksOf = (child: number): number =>
        Number(isFolder(store.nodes.find(child)?.metadata.attributes.mode ?? 0));
      metadataCache.noteOwnEntryChange(entry, linksOf(ino) - linksOf(before));
      store.replaceEntry(entry, ino);
      if (before === MISSING || before === ino) return;
      metadataCache.loseIfNameless(before);
      if (isRemoval && wasLastName && store.nodes.get(before).liveness === 'lost')
        store.nodes.update(before, { liveness: 'unlinked' });
    });
  }

  /** Opens a fid for each open of the file that has none, since that is impossible once the file has lost its name. */
  async #keepOpenFilesAlive(entry: Entry): Promise<void> {
    const { files } = this.parts;
    const node = this.context.store.nodes.find(this.context.store.entries.get(entry) ?? MISSING);
    if (node && isFile(modeOf(node)))
      await Promise.all(
        files.ofNode(node.ino).map((file) =>
          unless(
            ['ESTALE', 'EACCES'],
            files.keepingOpen(file, () => files.fidOf(file)),
          ),
        ),
      );
  }
}

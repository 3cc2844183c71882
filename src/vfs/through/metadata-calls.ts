import {
  type AttributeChanges,
  isFile,
  isSymlink,
  type NewObject,
  PERMISSION_BITS,
  typeOf,
  XATTR_PREFIX,
} from '../../base/attributes.js';
import { FsError, hasCode, unless } from '../../base/errors.js';
import { checkName, type Name } from '../../base/names.js';
import { alignedPieces, MiB } from '../../base/bytes.js';
import type { ForeignFile, ForeignServer } from '../../remote/foreign.js';
import { MISSING } from '../../store/entries.js';
import { modeOf, sizeOf } from '../../store/nodes.js';
import type { Context } from '../cache/context.js';
import {
  type Caller,
  type ChangeRequest,
  checkStillWanted,
  type OpenedFile,
  type OpenRequest,
  type Place,
  type XattrCondition,
} from '../filesystem.js';
import type { Owners } from '../cache/id-map.js';
import type { Lookups } from './lookups.js';
import type { Mirror } from './metadata-cache.js';
import type { OpenFiles } from './open-files.js';

interface Parts {
  server: ForeignServer;
  mirror: Mirror;
  lookups: Lookups;
  files: OpenFiles;
  owners: Owners;
}

/** Stands in for a truncation of an unlinked file, whose new size is then kept here. */
async function zeroBetween(fid: ForeignFile, size: number, oldSize: number): Promise<void> {
  const range = size > oldSize ? { start: size - 1, end: size } : { start: size, end: oldSize };
  for (const { start, end } of alignedPieces(range, MiB)) await fid.write(start, Buffer.alloc(end - start));
}

/** Changes names and attributes on the server, and then in the cache. */
export class Edits {
  constructor(
    private readonly context: Context,
    private readonly parts: Parts,
  ) {}

  async create(place: Place, what: NewObject): Promise<number> {
    const { server, mirror } = this.parts;
    await server.create(mirror.pathOf(place.folder), checkName(place.name), what);
    return this.#noteMade(place);
  }

  async createAndOpen(
    place: Place,
    mode: number,
    request: OpenRequest,
    caller: Caller,
  ): Promise<OpenedFile & { ino: number }> {
    const { server, mirror, files } = this.parts;
    const access = { read: request.read, write: true };
    const fid = await server
      .createFile(mirror.pathOf(place.folder), checkName(place.name), mode, access)
      .catch((error: unknown) => {
        mirror.doubtAll();
        // The kernel then starts the open again, and finds the file.
        throw hasCode(error, 'EEXIST') && !request.exclusive ? new FsError('ESTALE') : error;
      });
    try {
      const ino = await this.#noteMade(place);
      checkStillWanted(caller);
      return { ino, ...files.adopt(ino, request, fid, false) };
    } catch (error) {
      fid.close();
      throw error;
    }
  }

  async link(place: Place, ino: number): Promise<void> {
    const { server, mirror, lookups } = this.parts;
    await (await server.calls()).link(mirror.pathOf(place.folder), checkName(place.name), mirror.pathOf(ino));
    this.#setEntry(place, ino);
    await lookups.refresh(ino, 0);
  }

  async remove(place: Place, isFolder: boolean): Promise<void> {
    const { server, mirror } = this.parts;
    await this.#keepOpenFilesAlive(place);
    await (await server.calls()).remove(mirror.pathOf(place.folder), checkName(place.name), isFolder);
    this.#setEntry(place, MISSING, true);
  }

  async rename(from: Place, to: Place, mayReplace: boolean): Promise<void> {
    const { server, mirror, lookups } = this.parts;
    const ino = await lookups.lookup(from);
    if (ino === MISSING) throw new FsError('ENOENT');
    await this.#keepOpenFilesAlive(to);
    await server.rename(
      mirror.pathOf(from.folder),
      from.name,
      mirror.pathOf(to.folder),
      checkName(to.name),
      mayReplace,
    );
    if (this.context.store.entries.get(to) === ino) return;
    this.#setEntry(to, ino, true);
    this.#setEntry(from, MISSING);
  }

  async change(ino: number, request: ChangeRequest, caller: Caller): Promise<void> {
    const { server, mirror, lookups, files, owners } = this.parts;
    const node = this.context.store.nodes.get(ino);
    const timeOf = (time: bigint | 'now' | undefined): bigint | undefined =>
      time === 'now' ? this.context.clock.stamp() : time;
    const { mode, uid, gid, size } = request;
    // A truncation sets the time by itself, and needs no owner for that.
    const mtime = size !== undefined && request.mtime === 'now' ? undefined : timeOf(request.mtime);
    const wanted: AttributeChanges = {
      mode: mode === undefined ? mode : mode & PERMISSION_BITS,
      uid,
      gid,
      atime: timeOf(request.atime),
      mtime,
    };
    const changes = owners.toServer(node.metadata.attributes, wanted);
    // Servers follow a symlink when they change its attributes.
    if (isSymlink(modeOf(node))) return;
    const writer = files.get(ino, caller) ?? files.ofNode(ino).find((file) => file.request.write);
    const fid = writer && (node.fate !== 'alive' || size !== undefined) ? await files.fidOf(writer) : undefined;
    // diod 1.0 goes by a fid's old path, where there may be another file by now.
    if (fid && (await unless(['ENOENT'], fid.stat()))?.key === node.key) await fid.change({ ...changes, size });
    else if (node.fate === 'alive') await server.change(mirror.pathOf(ino), node.key, { ...changes, size });
    else if (node.fate === 'lost') throw new FsError('ESTALE');
    else if (fid && size !== undefined) await zeroBetween(fid, size, sizeOf(node));
    if (node.fate !== 'alive') {
      const given = Object.entries({ ...changes, size, mode: mode && typeOf(modeOf(node)) | mode }).filter(
        ([, value]) => value !== undefined,
      );
      return mirror.noteOwnChange(ino, Object.fromEntries(given));
    }
    if (size !== undefined) mirror.noteOwnChange(ino, { size });
    await lookups.refresh(ino, 0);
  }

  async setXattr(ino: number, name: Name, value: Buffer | undefined, must: XattrCondition): Promise<void> {
    const { server, mirror } = this.parts;
    if (!name.startsWith(XATTR_PREFIX)) throw new FsError('EOPNOTSUPP');
    const calls = await server.calls();
    if (must && !calls.lacks.includes('xattrs')) {
      const exists = (await calls.xattrs(mirror.pathOf(ino))).some((xattr) => xattr.name === name);
      if (exists !== (must === 'exist')) throw new FsError(exists ? 'EEXIST' : 'ENODATA');
    }
    await calls.setXattr(mirror.pathOf(ino), name, value);
    mirror.doubt(ino);
  }

  async #noteMade(place: Place): Promise<number> {
    const { server, mirror } = this.parts;
    const stat = await server.stat([...mirror.pathOf(place.folder), place.name]);
    if (!stat) throw new FsError('ENOENT');
    // A new object can have the qid of the last one that had the name.
    this.#setEntry(place, MISSING);
    return mirror.noteEntry(place, stat, 'own');
  }

  #setEntry(place: Place, ino: number, isRemoval = false): void {
    const { store } = this.context;
    const { mirror } = this.parts;
    const before = store.entries.get(place) ?? MISSING;
    store.transaction(() => {
      const wasLastName = store.nodes.find(before)?.metadata.attributes.nlink === 1;
      store.replaceEntry(place, ino);
      if (before === MISSING || before === ino) return;
      mirror.loseIfNameless(before);
      if (isRemoval && wasLastName && store.nodes.get(before).fate === 'lost')
        store.nodes.update(before, { fate: 'unlinked' });
    });
    mirror.doubt(place.folder);
    mirror.unflushed.add(place.folder);
  }

  /** A file that is open here needs a fid on the server before it loses its name there. */
  async #keepOpenFilesAlive(place: Place): Promise<void> {
    const { files } = this.parts;
    const node = this.context.store.nodes.find(this.context.store.entries.get(place) ?? MISSING);
    if (node && isFile(modeOf(node)))
      await Promise.all(files.ofNode(node.ino).map((file) => unless(['ESTALE', 'EACCES'], files.fidOf(file))));
  }
}

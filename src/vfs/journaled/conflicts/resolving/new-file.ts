/** Creates an object in the likeness of a former one, and never open to anyone who could not use that. */
import { ACCESS_ACL, DEFAULT_ACL, defaultAclOf, type Guarded } from '../../../../base/acl.js';
import {
  isFolder,
  isSymlink,
  PERMISSION_BITS,
  S_ISGID,
  S_ISUID,
  typeOf,
  XATTR_PREFIX,
} from '../../../../base/attributes.js';
import { isAllZeros } from '../../../../base/bytes.js';
import { unless } from '../../../../base/errors.js';
import { MAX_NAME_BYTES, type Name } from '../../../../base/names.js';
import type { Metadata } from '../../../../journal/records.js';
import { WHOLE_FILE } from '../../../../store/extents.js';
import type { Access } from '../../../../store/kept-versions.js';
import type { Context } from '../../../cache/context.js';
import type { Entry } from '../../../filesystem.js';
import { conflictName } from '../conflict-name.js';
import { accessUnder } from '../remake.js';
import type { ResolvingParts } from './parts.js';

export const OWNER_ONLY = 0o7700;

export class NewFiles {
  readonly #context: Context;
  readonly #parts: ResolvingParts;

  constructor(context: Context, parts: ResolvingParts) {
    this.#context = context;
    this.#parts = parts;
  }

  /** A free conflict name beside the entry. `label` stands in for the host, and `suffix` goes at the very end. */
  async freeBeside({ folder, name }: Entry, label: string, timeMs: number, suffix = ''): Promise<Entry> {
    for (let attempt = 1; ; attempt++) {
      const stem = conflictName(name, label, timeMs, attempt);
      const entry = { folder, name: `${stem.slice(0, MAX_NAME_BYTES - suffix.length)}${suffix}` as Name };
      if (!(await this.#parts.reader.lookup(entry))) return entry;
    }
  }

  async createFolder(entry: Entry, { attributes, xattrs }: Guarded): Promise<number> {
    const ino = await this.#create(entry, attributes, undefined);
    await this.#open(ino, { attributes: { ...attributes, mode: attributes.mode | 0o700 }, xattrs });
    return ino;
  }

  /** Creates a file or a symlink. It stays private until it is whole, and is removed again if anything fails. */
  async createFile(entry: Entry, former: Metadata, pieces: Iterable<Buffer>): Promise<number> {
    const { writer, user } = this.#parts;
    const ino = await this.#create(entry, former.attributes, former.target);
    if (isSymlink(former.attributes.mode)) return ino;
    try {
      let size = 0;
      for (const piece of pieces) {
        if (!isAllZeros(piece)) await writer.write(ino, size, piece, {}, user);
        size += piece.length;
      }
      await writer.change(ino, { size, growOnly: true }, user);
      for (const { name, value } of former.xattrs)
        if (name.startsWith(XATTR_PREFIX))
          await unless(['EOPNOTSUPP'], writer.setXattr(ino, name, value, undefined, user));
      await this.#open(ino, former);
      return ino;
    } catch (error) {
      await this.remove(entry);
      throw error;
    }
  }

  async remove(entry: Entry): Promise<void> {
    await unless(['ENOENT'], this.#parts.namespace.remove(entry, false, this.#parts.user));
    this.#context.kernel.entryChanged(entry, true);
  }

  /** Only a server that trusts ids takes the owner from the caller. Any other makes the object its own user's. */
  async #create(entry: Entry, { mode, uid, gid }: Access, target: Name | undefined): Promise<number> {
    const { kernel } = this.#context;
    const permissions = isSymlink(mode) ? 0o777 : isFolder(mode) ? 0o700 : 0o600;
    const ino = await this.#parts.namespace.create(entry, { mode: typeOf(mode) | permissions, target }, { uid, gid });
    kernel.entryChanged(entry, true);
    kernel.nodeChanged(entry.folder);
    return ino;
  }

  async #open(ino: number, former: Guarded): Promise<void> {
    const { store, kernel } = this.#context;
    const { writer, user } = this.#parts;
    await writer.setServerGroup(ino, former.attributes.gid, user);
    const { uid, gid } = store.nodes.get(ino).metadata.attributes;
    const { acl, ...access } = accessUnder(former, { uid, gid });
    const lost = (uid === former.attributes.uid ? 0 : S_ISUID) | (gid === former.attributes.gid ? 0 : S_ISGID);
    const mode = access.mode & PERMISSION_BITS & ~lost;
    // These also take away what the object has inherited from its folder.
    await writer.setServerAcl(ino, ACCESS_ACL, acl, user);
    await writer.setServerAcl(ino, DEFAULT_ACL, defaultAclOf(former), user);
    const change = (to: number): Promise<void> => writer.change(ino, { mode: to }, user);
    // A server that does not trust ids refuses setuid and setgid bits.
    await change(mode).catch(() => change(mode & ~(S_ISUID | S_ISGID)));
    kernel.nodeChanged(ino, WHOLE_FILE);
  }
}

import { createHash } from 'node:crypto';
import { S_IFDIR, S_IFREG } from '../../base/attributes.js';
import { FsError } from '../../base/errors.js';
import type { Name } from '../../base/names.js';
import { QidType } from '../../styx/constants.js';
import type { Qid } from '../../styx/messages.js';
import type { Access, Description, OpenFile, ServedNode } from '../../styx/server/service.js';

/**
 * Defines a synthetic file or folder. A folder lists its `children`, and `find` resolves names that it does not list.
 */
export type Synthetic =
  | { open: () => OpenFile; mode: number }
  | {
      children: Partial<Record<string, Synthetic>>;
      find?: (name: Name) => Promise<ServedNode> | Synthetic | undefined;
    };

/** A file or folder that exists only in the protocol. Its version of 0 tells clients not to cache it. */
export class SyntheticNode implements ServedNode {
  readonly qid: Qid;
  readonly #what: Synthetic;
  readonly #name: Name;
  readonly #parent: SyntheticNode | undefined;

  constructor(what: Synthetic, name = '/' as Name, parent?: SyntheticNode) {
    this.#what = what;
    this.#name = name;
    this.#parent = parent;
    // The top bit keeps synthetic qid paths apart from the ids of the export's objects.
    const path = createHash('sha256').update(`${parent?.qid.path}/${name}`).digest().readBigUInt64LE() | (1n << 63n);
    this.qid = { type: 'open' in what ? QidType.FILE : QidType.DIR, version: 0, path };
  }

  async describe(): Promise<Description> {
    const mode = 'open' in this.#what ? S_IFREG | this.#what.mode : S_IFDIR | 0o555;
    const attributes = { mode, nlink: 1, uid: 0, gid: 0, rdev: 0, size: 0, blocks: 0, atime: 0n, mtime: 0n, ctime: 0n };
    return { qid: this.qid, name: this.#name, attributes };
  }

  async parent(): Promise<ServedNode> {
    return this.#parent ?? this;
  }

  async child(name: Name): Promise<ServedNode> {
    if ('open' in this.#what) throw new FsError('ENOTDIR');
    const { children, find } = this.#what;
    const found = Object.hasOwn(children, name) ? children[name] : find?.(name);
    if (!found) throw new FsError('ENOENT');
    return found instanceof Promise ? found : new SyntheticNode(found, name, this);
  }

  list(): Promise<Description[]> {
    const names = 'open' in this.#what ? [] : (Object.keys(this.#what.children) as Name[]);
    return Promise.all(names.map(async (name) => (await this.child(name)).describe()));
  }

  async open(access: Access): Promise<OpenFile> {
    if (!('open' in this.#what)) throw new FsError('EISDIR');
    const { mode } = this.#what;
    if ((access.read && !(mode & 0o400)) || (access.write && !(mode & 0o200))) throw new FsError('EACCES');
    return this.#what.open();
  }
}

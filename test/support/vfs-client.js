import { isFile, isFolder, S_IFDIR, S_IFREG } from '../../dist/base/attributes.js';
import { FsError } from '../../dist/base/errors.js';

export const USER = { uid: process.getuid(), gid: process.getgid() };

/** Drives a filesystem by paths, without a mount. */
export class VfsClient {
  constructor(vfs, caller = USER) {
    this.vfs = vfs;
    this.caller = caller;
  }

  async entry(path) {
    const names = path.split('/');
    const name = names.pop();
    return { folder: await this.ino(names.join('/')), name };
  }

  /** Resolves to the path's inode number, or to 0 if its last name is missing. */
  async find(path) {
    return path === '' ? 1 : this.vfs.lookup(await this.entry(path));
  }

  async ino(path) {
    return (await this.find(path)) || Promise.reject(new FsError('ENOENT'));
  }

  async stat(path) {
    return this.vfs.view(await this.ino(path)).attributes;
  }

  async list(path) {
    const names = [];
    await this.vfs.list(await this.ino(path), 0, ({ name }) => names.push(name));
    return names.filter((name) => name !== '.' && name !== '..').sort();
  }

  async readBytes(path) {
    const ino = await this.ino(path);
    const chunks = [];
    for (let offset = 0; chunks.length === 0 || chunks.at(-1).length > 0; offset += chunks.at(-1).length) {
      chunks.push(await this.vfs.read(ino, offset, 128 << 10));
    }
    return Buffer.concat(chunks);
  }

  async read(path) {
    return (await this.readBytes(path)).toString('latin1');
  }

  async create(path, mode = S_IFREG | 0o644) {
    return this.vfs.create(await this.entry(path), { mode }, this.caller);
  }

  mkdir(path) {
    return this.create(path, S_IFDIR | 0o755);
  }

  async writeAt(path, offset, data, options = {}) {
    const ino = (await this.find(path)) || (await this.create(path));
    await this.vfs.write(ino, offset, Buffer.from(data), options, this.caller);
  }

  append(path, data) {
    return this.writeAt(path, 0, data, { append: true });
  }

  async change(path, changes) {
    await this.vfs.change(await this.ino(path), changes, this.caller);
  }

  async write(path, data) {
    if (await this.find(path)) await this.change(path, { size: 0 });
    await this.writeAt(path, 0, data);
  }

  /** Writes a temporary file and renames it over the path, as an editor does. */
  async save(path, data) {
    await this.write(`${path}.tmp`, data);
    await this.rename(`${path}.tmp`, path);
  }

  async remove(path) {
    await this.vfs.remove(await this.entry(path), isFolder((await this.stat(path)).mode), this.caller);
  }

  async rename(from, to) {
    await this.vfs.rename(await this.entry(from), await this.entry(to), true, this.caller);
  }

  async exchange(one, other) {
    await this.vfs.exchange(await this.entry(one), await this.entry(other), this.caller);
  }

  /** Resolves to the inode number of a new file without a name, which is held as if a program had it open. */
  async writeUnnamed(folder, data) {
    const ino = await this.vfs.createUnnamed(await this.ino(folder), { mode: S_IFREG | 0o644 }, this.caller);
    await this.vfs.write(ino, 0, Buffer.from(data), {}, this.caller).catch((error) => {
      this.vfs.forget(ino, 1);
      throw error;
    });
    return ino;
  }

  /** Writes a file without a name, and then links it. */
  async publish(path, data) {
    const entry = await this.entry(path);
    const ino = await this.writeUnnamed('', data);
    await this.vfs.link(entry, ino, this.caller).finally(() => this.vfs.forget(ino, 1));
  }

  async link(from, to) {
    await this.vfs.link(await this.entry(to), await this.ino(from), this.caller);
  }

  /** Reads everything below the folder, into the form that `plant` takes. */
  async snapshot(folder = '', found = {}) {
    for (const name of await this.list(folder)) {
      const path = folder ? `${folder}/${name}` : name;
      const { mode } = await this.stat(path);
      found[isFolder(mode) ? `${path}/` : path] = isFile(mode) ? await this.read(path) : '';
      if (isFolder(mode)) await this.snapshot(path, found);
    }
    return found;
  }
}

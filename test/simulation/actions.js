/** What the users of the simulation do. The same actions serve a cache and the outside writer. */
import * as fs from 'node:fs';
import { join } from 'node:path';
import { exchangePaths } from '../support/exchange.js';
import { ACCESS_ACL, DEFAULT_ACL, setAclAt, setAclIn } from '../support/acls.js';
import { VfsClient } from '../support/vfs-client.js';

const FILE_NAMES = ['a', 'b', 'c.txt'];
/** In some seeds, files belong together as those of a database, or of a repository whose own folder is the export. */
export const SETS = {
  database: { names: ['a', 'a-wal', 'b'], files: {}, weights: { commit: 6 } },
  repository: { names: ['HEAD', 'index', 'packed-refs'], files: { HEAD: '', 'objects/': '', 'refs/': '' } },
};
const FOLDER_NAMES = ['p', 'q'];
const MAX_DEPTH = 2;
/** The one time that an archive gives to all its files. */
const ARCHIVE_TIME = 499_162_500_000_000_000n;
/** A time of the real clock would make the course of a seed depend on the machine. */
const TOUCHED_AT = new Date('2019-01-01');
const RUN_OF_WRITES = 4;
const HOLE_BYTES = 160 << 10;
const DATABASE_HEADER = 'SQLite format 3\0';
/** Enough for a chain of several batches. */
const COMMIT_BYTES = 272 << 10;

export const WEIGHTS = {
  read: 5,
  list: 2,
  append: 6,
  patch: 2,
  overwrite: 3,
  save: 3,
  remove: 2,
  removeTree: 1,
  rename: 3,
  link: 1,
  mkdir: 3,
  chmod: 1,
  saveAside: 2,
  fsync: 1,
  unpack: 1,
  editInPlace: 2,
  editByRename: 1,
  touch: 2,
  punch: 1,
  appendAfterHole: 0.5,
  copy: 1,
  repeat: 3,
  exchange: 2,
  saveByExchange: 1,
  publish: 1.5,
};

/** An edit saves what the file held, with something inserted before it. Each is named with the way in which it saves. */
const EDITS = { editInPlace: 'overwrite', editByRename: 'save' };

/** `knownPaths` are those that the user believes in. There are few names, so that users get in each other's way. */
export function randomAction(random, ledger, weights, allPaths, fileNames = FILE_NAMES) {
  // Two versions of one git object are the same, so one of them may be dropped.
  const knownPaths = allPaths.filter((path) => !path.startsWith('objects/'));
  const folders = ['', ...knownPaths.filter((path) => path.endsWith('/') && path.split('/').length <= MAX_DEPTH + 1)];
  const fresh = (isFolder) =>
    random.pick(folders) + random.pick(isFolder === random.chance(0.9) ? FOLDER_NAMES : fileNames);
  const kind = random.weighted(weights);
  const content = ledger.newContent(random.chance(0.1) ? 1 + random.below(40_000) : 1);
  const known = kind !== 'mkdir' && random.chance(0.7) ? random.pick(knownPaths) : undefined;
  const isFolder = kind === 'mkdir' || known?.endsWith('/') === true;
  const action = { kind, path: known?.replace(/\/$/, '') ?? fresh(isFolder), other: fresh(isFolder), content };
  if (kind === 'exchange') return { ...action, other: random.pick(knownPaths)?.replace(/\/$/, '') ?? action.other };
  if (kind === 'commit')
    return { ...action, kind: 'patch', path: 'a', content: (DATABASE_HEADER + content).padEnd(COMMIT_BYTES, '.') };
  if (kind === 'overwrite' || kind === 'save') ledger.lastVersion = action;
  // Someone else may have made the same version, which is no conflict.
  return kind === 'repeat' ? { ...(ledger.lastVersion ?? action), kind: random.pick(['overwrite', 'save']) } : action;
}

/** The path whose bytes the action would destroy, which its user looks at first. */
export function victimOf({ kind, path, other }) {
  if (['rename', 'saveAside'].includes(kind)) return other;
  return [
    'removeTree',
    'overwrite',
    'patch',
    'punch',
    'save',
    'saveByExchange',
    'remove',
    ...Object.keys(EDITS),
  ].includes(kind)
    ? path
    : undefined;
}

async function removeTree(user, path, ledger) {
  const isFolder = ((await user.stat(path)).mode & fs.constants.S_IFDIR) !== 0;
  for (const name of isFolder ? await user.list(path) : []) await removeTree(user, `${path}/${name}`, ledger);
  const seen = isFolder ? '' : await user.read(path);
  await user.remove(path);
  ledger.destroyedKnowingly(seen);
}

/** The content, which is not written, picks between a mode, an access ACL and a default ACL. */
async function changeRights(user, path, content) {
  const number = [...content.slice(0, 8)].reduce((sum, letter) => sum + letter.charCodeAt(0), 0);
  if (number % 3 === 0) return user.change(path, { mode: 0o755 });
  const isFolder = ((await user.stat(path)).mode & fs.constants.S_IFDIR) !== 0;
  const name = isFolder && number % 3 === 1 ? DEFAULT_ACL : ACCESS_ACL;
  return user.setAcl(path, `u::rwx,u:${1 + (number % 5)}:rx,g::,m::rx,o::`, name);
}

export async function perform(user, { kind, path, other, content }, seen, ledger) {
  if (kind in EDITS) {
    // The old tokens count as destroyed, so they must not live on to hide the loss of another copy.
    const kept = seen.replaceAll('<', '(');
    return perform(user, { kind: EDITS[kind], path, content: content.slice(0, 8) + kept }, seen, ledger);
  }
  const destroyed = kind === 'patch' || kind === 'punch' ? seen.slice(0, content.length) : seen;
  // Overwriting takes two calls, and the first alone destroys.
  if (kind === 'overwrite' && seen !== '') {
    await user.change(path, { size: 0 });
    ledger.destroyedKnowingly(destroyed);
  }
  if (kind === 'saveAside') {
    await perform(user, { kind: 'rename', path, other }, seen, ledger);
    return perform(user, { kind: 'append', path, content }, '', ledger);
  }
  if (kind === 'unpack') {
    await perform(user, { kind: 'append', path, content }, '', ledger);
    return user.change(path, { mtime: ARCHIVE_TIME });
  }
  if (kind === 'appendAfterHole') {
    await user.grow(path, HOLE_BYTES);
    return perform(user, { kind: 'append', path, content }, '', ledger);
  }
  if (kind === 'touch') await user.touch(path);
  else if (kind === 'punch') await user.punch(path, content.length);
  else if (kind === 'copy') await user.copy?.(path, `${path}.${content.slice(1, 7)}`);
  else if (kind === 'read') await user.read(path);
  else if (kind === 'list') await user.list(path.replace(/\/?[^/]*$/, ''));
  else if (kind === 'append') await user.append(path, content);
  else if (kind === 'overwrite' || kind === 'patch') await user.writeAt(path, 0, content);
  else if (kind === 'removeTree') await removeTree(user, path, ledger);
  else if (kind === 'remove') await user.remove(path);
  else if (kind === 'rename') await user.rename(path, other);
  else if (kind === 'exchange') await user.exchange(path, other);
  else if (kind === 'publish') await user.publish(path, content);
  else if (kind === 'link') await user.link(path, other);
  else if (kind === 'fsync') await user.fsync(path);
  else if (kind === 'mkdir') await user.mkdir(path);
  else if (kind === 'chmod') await changeRights(user, path, content);
  else {
    const temporary = `${path}.${content.slice(1, 7)}`;
    await user.append(temporary, content);
    ledger.acknowledged(content);
    if (kind === 'save') await user.rename(temporary, path);
    else {
      await user.exchange(temporary, path);
      await user.remove(temporary);
    }
  }
  if (kind !== 'rename' || path !== other) ledger.destroyedKnowingly(destroyed);
  if (['append', 'overwrite', 'patch', 'publish'].includes(kind)) ledger.acknowledged(content);
}

export function pathsInCache({ entries, nodes }, folder = 1, prefix = '') {
  return entries.list(folder).flatMap(({ name, ino }) => {
    const isFolder = (nodes.get(ino).metadata.attributes.mode & fs.constants.S_IFDIR) !== 0;
    const below = isFolder && prefix.length < 200 ? pathsInCache({ entries, nodes }, ino, `${prefix}${name}/`) : [];
    return [`${prefix}${name}${isFolder ? '/' : ''}`, ...below];
  });
}

export function pathsInFolder(folder, prefix = '') {
  const entries = fs.readdirSync(join(folder, prefix), { withFileTypes: true });
  return entries
    .map((entry) => `${prefix}${entry.name}${entry.isDirectory() ? '/' : ''}`)
    .sort()
    .flatMap((path) => [path, ...(path.endsWith('/') ? pathsInFolder(folder, path) : [])]);
}

/** Works through a cache. Given a folder, it makes each change that succeeds there too, as a model of the export. */
export class CacheUser extends VfsClient {
  constructor(vfs, caller, modelFolder) {
    super(vfs, caller);
    this.model = modelFolder && outsider(modelFolder);
  }

  async fsync(path) {
    await this.vfs.fsync(await this.ino(path));
  }

  async touch(path) {
    await super.change(path, { atime: 'now', mtime: 'now' });
  }

  async grow(path, bytes) {
    await this.change(path, { size: (await this.stat(path)).size + bytes, growOnly: true });
  }

  async punch(path, end) {
    await this.vfs.punchHole(await this.ino(path), { start: 0, end }, this.caller);
    this.model?.punch(path, end);
  }

  /**
   * Copies all but the first token, which would hide the loss of the original. A model is left out, since
   * it cannot know how far a failed copy got.
   */
  async copy(path, copy) {
    if (this.model) return;
    const [from, to] = [await this.ino(path), await this.create(copy)];
    await this.vfs.copyRange({ ino: from, offset: 8 }, { ino: to, offset: 0 }, 1 << 30, this.caller);
  }

  async create(path, mode) {
    const ino = await super.create(path, mode);
    if (mode & fs.constants.S_IFDIR) this.model?.mkdir(path);
    else this.model?.append(path, '');
    return ino;
  }

  /** A long append ends with a run of small writes through the open file, as a log gets them. */
  async append(path, data) {
    if (data.length <= 8 * RUN_OF_WRITES) return super.append(path, data);
    const ino = (await this.find(path)) || (await this.create(path));
    await super.append(path, data.slice(0, -8 * RUN_OF_WRITES));
    let { size } = this.vfs.view(ino).attributes;
    for (let start = data.length - 8 * RUN_OF_WRITES; start < data.length; start += 8) {
      const piece = data.slice(start, start + 8);
      size += await this.vfs.write(ino, size, Buffer.from(piece), { append: true }, this.caller);
      this.model?.append(path, piece);
    }
  }

  async writeAt(path, offset, data, options) {
    await super.writeAt(path, offset, data, options);
    if (options?.append) this.model?.append(path, data);
    else this.model?.writeAt(path, offset, data);
  }

  async change(path, changes) {
    await super.change(path, changes);
    this.model?.change(path, changes);
  }

  async setAcl(path, text, name) {
    await setAclIn(this, path, text, name);
    this.model?.setAcl(path, text, name);
  }

  async remove(path) {
    await super.remove(path);
    this.model?.remove(path);
  }

  async rename(from, to) {
    await super.rename(from, to);
    this.model?.rename(from, to);
  }

  async exchange(one, other) {
    await super.exchange(one, other);
    this.model?.exchange(one, other);
  }

  async publish(path, data) {
    await super.publish(path, data);
    // The file is made in the root, so it inherits nothing from the folder that it is linked into.
    this.model?.publish('unnamed', data);
    this.model?.rename('unnamed', path);
  }

  async link(from, to) {
    await super.link(from, to);
    this.model?.link(from, to);
  }
}

/** Works straight in the export. */
export function outsider(root) {
  const at = (path) => join(root, path);
  return {
    read: (path) => fs.readFileSync(at(path), 'latin1'),
    list: (path) => fs.readdirSync(at(path)).sort(),
    stat: (path) => fs.statSync(at(path)),
    append: (path, content) => fs.appendFileSync(at(path), content),
    writeAt: (path, _, content) =>
      fs.writeFileSync(at(path), content, { flag: fs.constants.O_WRONLY | fs.constants.O_CREAT }),
    change(path, { size, mode, mtime }) {
      if (size !== undefined) fs.truncateSync(at(path), size);
      if (mode !== undefined) fs.chmodSync(at(path), mode);
      if (mtime !== undefined) fs.utimesSync(at(path), new Date(), Number(mtime / 1_000_000_000n));
    },
    setAcl: (path, text, name) => setAclAt(at(path), text, name),
    touch(path) {
      fs.closeSync(fs.openSync(at(path), 'r+'));
      fs.utimesSync(at(path), TOUCHED_AT, TOUCHED_AT);
    },
    grow: (path, bytes) => fs.truncateSync(at(path), fs.statSync(at(path)).size + bytes),
    punch: (path, end) =>
      fs.writeFileSync(at(path), Buffer.alloc(Math.min(end, fs.statSync(at(path)).size)), { flag: 'r+' }),
    remove: (path) => (fs.statSync(at(path)).isDirectory() ? fs.rmdirSync(at(path)) : fs.unlinkSync(at(path))),
    rename: (from, to) => fs.renameSync(at(from), at(to)),
    exchange: (one, other) => exchangePaths(at(one), at(other)),
    publish: (path, content) => fs.writeFileSync(at(path), content, { flag: 'wx' }),
    link: (from, to) => fs.linkSync(at(from), at(to)),
    mkdir: (path) => fs.mkdirSync(at(path)),
    fsync: () => {},
  };
}

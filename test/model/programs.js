/** The ways in which programs change files. Each works on a real tree and on the model's tree at once. */
import { ROOT } from './merge.js';

const FILE_NAMES = ['a', 'b', 'c', 'd'];
const FOLDER_NAMES = ['p', 'q'];
const MODES = [0o600, 0o640, 0o644, 0o755];
const S_IFREG = 0o100000;
const DATABASE = 'app.db';

const isFile = ({ content }) => content !== undefined;

export function pathOf(tree, { folder, name }) {
  return folder === ROOT ? name : `${pathOf(tree, tree.get(folder))}/${name}`;
}

/** One side's user. `real` has the methods of a VfsClient. */
export class User {
  #count = 0;
  /** The ids of the objects that have been renamed. */
  #moved = new Set();
  #removedFolders = new Set();
  /** Whether the tree hides a step that matters: a file has passed through a name or a folder, or a folder has been made again. */
  hasHiddenSteps = false;

  constructor(side, real, tree, random, written) {
    Object.assign(this, { side, real, tree: new Map(tree), random, written });
    this.tree.replacedBy = new Map();
  }

  at({ folder, name }) {
    return [...this.tree.values()].find((object) => object.folder === folder && object.name === name);
  }

  path(place) {
    return pathOf(this.tree, place);
  }

  /** Now and then both sides write the same. */
  text() {
    return this.random.chance(0.15) ? 'the same on both sides\n' : `${this.side} ${++this.#count}\n`;
  }

  put(object) {
    this.tree.set(object.id, object);
    if (isFile(object)) this.written.add(object.content);
    return object;
  }

  async create({ folder, name }, content, mode = 0o644) {
    const path = this.path({ folder, name });
    await this.real.create(path, S_IFREG | mode);
    await this.real.writeAt(path, 0, content);
    return this.put({ id: `${this.side}${++this.#count}`, folder, name, mode, content });
  }

  async mkdir(place) {
    await this.real.mkdir(this.path(place));
    this.hasHiddenSteps ||= this.#removedFolders.has(this.path(place));
    return this.put({ id: `${this.side}${++this.#count}`, ...place, mode: 0o755 });
  }

  async append(file, text) {
    await this.real.append(this.path(file), text);
    this.put({ ...file, content: file.content + text });
  }

  async overwrite(file, content) {
    await this.real.change(this.path(file), { size: 0 });
    await this.real.writeAt(this.path(file), 0, content);
    this.put({ ...file, content });
  }

  async chmod(file, mode) {
    await this.real.change(this.path(file), { mode });
    this.put({ ...file, mode });
  }

  async rename(object, { folder, name }) {
    await this.real.rename(this.path(object), this.path({ folder, name }));
    const replaced = this.at({ folder, name })?.id;
    this.hasHiddenSteps ||= this.#moved.has(replaced) || this.#moved.has(object.id);
    if (isFile(object) && !name.endsWith('~') && !object.name.endsWith('.tmp')) this.#moved.add(object.id);
    this.hasHiddenSteps ||= isFile(object) && object.id.startsWith(this.side) && object.folder !== folder;
    this.tree.delete(replaced);
    this.tree.replacedBy.set(replaced, object.id);
    return this.put({ ...object, folder, name });
  }

  async remove(object) {
    for (const child of [...this.tree.values()].filter(({ folder }) => folder === object.id)) await this.remove(child);
    await this.real.remove(this.path(object));
    this.hasHiddenSteps ||= this.#moved.has(object.id);
    if (!isFile(object)) this.#removedFolders.add(this.path(object));
    this.tree.delete(object.id);
  }
}

const beside = ({ folder, name }, suffix) => ({ folder, name: name + suffix });

/** Each is given a user, one of its files, a place, which may be taken, and one of its folders. */
const PROGRAMS = {
  append: (user, file) => user.append(file, `${user.side} adds ${user.text()}`),
  overwrite: (user, file) => user.overwrite(file, user.text()),
  async touch(user, file) {
    await user.real.touch(user.path(file));
    user.put({ ...file, isTouched: true });
  },
  chmod: (user, file) => user.chmod(file, user.random.pick(MODES.filter((mode) => mode !== file.mode))),
  remove: (user, file) => user.remove(file),
  save: async (user, file) => user.rename(await user.create(beside(file, '.tmp'), user.text(), file.mode), file),
  saveUnchanged: async (user, file) =>
    user.rename(await user.create(beside(file, '.tmp'), file.content, file.mode), file),
  async saveWithBackup(user, file) {
    const backup = await user.rename(file, beside(file, '~'));
    await user.create(file, user.text(), file.mode);
    if (user.random.chance(0.5)) await user.remove(backup);
  },
  async checkOut(user, file) {
    await user.remove(file);
    await user.create(file, user.text(), file.mode);
  },
  async editUnderLock(user, file) {
    const lock = await user.create(beside(file, '.lock'), user.side);
    await user.overwrite(file, user.text());
    await user.remove(lock);
  },
  async rotate(user, file) {
    await user.rename(file, beside(file, '.1'));
    await user.create(file, user.text(), file.mode);
  },
  create: (user, _, place) => user.at(place) ?? user.create(place, user.text(), user.random.pick(MODES)),
  rename: (user, file, place) => user.at(place) ?? user.rename(file, place),
  renameOver: (user, file, place) => user.at(place) === file || user.rename(file, place),
  mkdir(user, _, { folder }) {
    const place = { folder, name: user.random.pick(FOLDER_NAMES) };
    return user.at(place) ?? user.mkdir(place);
  },
  removeFolder: (user, _, __, folder) => folder && user.remove(folder),
  renameFolder: (user, _, __, folder) => folder && user.rename(folder, beside(folder, `-${user.side}`)),
  async commit(user) {
    const place = { folder: ROOT, name: `${DATABASE}-wal` };
    const frame = `${user.side} commits ${user.text()}`;
    await (user.at(place) ? user.append(user.at(place), frame) : user.create(place, frame));
  },
  async checkpoint(user) {
    const [main, wal] = [DATABASE, `${DATABASE}-wal`].map((name) => user.at({ folder: ROOT, name }));
    if (!wal) return;
    await user.append(main, wal.content);
    await user.remove(wal);
  },
};

export const PROGRAM_NAMES = Object.keys(PROGRAMS);

/** Runs one program, and resolves to a description of it. */
export async function runProgram(user, name) {
  const { random, tree } = user;
  const folders = [...tree.values()].filter((object) => !isFile(object));
  const file = random.pick([...tree.values()].filter((object) => isFile(object) && FILE_NAMES.includes(object.name)));
  const place = { folder: random.pick([ROOT, ...folders.map(({ id }) => id)]), name: random.pick(FILE_NAMES) };
  const folder = random.pick(folders);
  if (!file) return `${user.side} has no file`;
  const description = `${user.side}: ${name}, file ${user.path(file)}, place ${user.path(place)}, folder ${folder && user.path(folder)}`;
  await PROGRAMS[name](user, file, place, folder);
  return description;
}

export async function makeBase(user) {
  const folder = await user.mkdir({ folder: ROOT, name: 'p' });
  for (const [parent, name] of [
    [ROOT, 'a'],
    [ROOT, 'b'],
    [folder.id, 'a'],
  ])
    await user.create({ folder: parent, name }, `base ${parent} ${name}\n`);
  await user.create({ folder: ROOT, name: DATABASE }, 'SQLite format 3\0');
  if (user.random.chance(0.5)) await PROGRAMS.commit(user);
}

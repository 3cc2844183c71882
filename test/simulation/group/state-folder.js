import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { disk } from '../../../dist/base/sqlite/files.js';
import { MemberState } from '../../../dist/group/state/member-state.js';
import { cutDatabase, forgetDatabasesBelow, killDatabase } from '../databases.js';

const PAGE_BYTES = 4096;

/** By path. */
const folders = new Map();
const folderOf = (path) => folders.get(dirname(String(path))) ?? folders.get(dirname(dirname(String(path))));

const { sync, syncNow, syncFolder } = disk;
disk.syncNow = (path) => (folderOf(path)?.beginSync(path)(), syncNow(path));
disk.syncFolder = (path) => (folderOf(path)?.noteNames(path), syncFolder(path));
disk.sync = async (path) => {
  const folder = folderOf(path);
  const complete = folder?.beginSync(path);
  if (folder) await folder.waitForDisk();
  complete?.();
  await sync(path);
};

// The real backup runs in steps of real time.
Sqlite.prototype.backup = async function (path) {
  fs.writeFileSync(path, this.serialize());
  await folderOf(path).waitForDisk();
};

// Every state is updated as it is opened, so this finds them all.
const { update } = MemberState.prototype;
MemberState.prototype.update = function (changes) {
  folders.get(this.folder).state = this;
  update.call(this, changes);
};
const { get: getLog } = Object.getOwnPropertyDescriptor(MemberState.prototype, 'log');
Object.defineProperty(MemberState.prototype, 'log', {
  get() {
    return (folders.get(this.folder).log = getLog.call(this));
  },
});

/** A member's state folder: kills and power cuts for its database and its log of entries. */
export class StateFolder {
  /** The last `MemberState` and `EntryLog` that were open. */
  state;
  log;

  #logFolder;
  /** By inode of a file of the log: how many of its bytes are on disk. A file whose name is not on disk is absent. */
  #synced = new Map();

  constructor(path, waitForDisk) {
    Object.assign(this, { path, waitForDisk });
    this.#logFolder = join(path, 'log');
    fs.mkdirSync(path);
    folders.set(path, this);
  }

  /** Returns the function to call when the sync is complete. */
  beginSync(path) {
    if (dirname(String(path)) !== this.#logFolder) return () => {};
    const { ino, size } = fs.statSync(path);
    return () => this.#synced.has(ino) && this.#synced.set(ino, size);
  }

  noteNames(folder) {
    if (folder !== this.#logFolder) return;
    for (const { ino } of this.#logFiles()) this.#synced.set(ino, this.#synced.get(ino) ?? 0);
  }

  kill() {
    killDatabase(join(this.path, 'state.db'));
    this.log?.close();
  }

  /** Runs `kill`. What the log had not synced is then cut short anywhere, and may have a hole. */
  cut(random, kill) {
    cutDatabase(join(this.path, 'state.db'), random, kill);
    for (const { path, ino, size } of this.#logFiles()) {
      const safe = Math.min(size, this.#synced.get(ino) ?? 0);
      const kept = safe + Math.round((size - safe) * random.pick([0, 0, random.fraction(), 1]));
      const bytes = fs.readFileSync(path).subarray(0, kept);
      const hole = safe + random.below(kept - safe);
      if (random.chance(0.2)) bytes.fill(0, hole, Math.min(kept, hole + PAGE_BYTES));
      fs.writeFileSync(path, bytes);
      if (!this.#synced.has(ino) && random.chance(0.5)) fs.rmSync(path);
    }
    this.#noteAllSynced();
  }

  /** Takes a copy while no member runs, and returns the function that puts it back. */
  image(copy) {
    fs.cpSync(this.path, copy, { recursive: true });
    return () => {
      this.empty();
      fs.cpSync(copy, this.path, { recursive: true });
      this.#noteAllSynced();
    };
  }

  empty() {
    fs.rmSync(this.path, { recursive: true });
    fs.mkdirSync(this.path);
    forgetDatabasesBelow(this.path);
    this.state = this.log = undefined;
  }

  close() {
    folders.delete(this.path);
  }

  #noteAllSynced() {
    this.#synced = new Map(this.#logFiles().map(({ ino, size }) => [ino, size]));
  }

  #logFiles() {
    const names = fs.existsSync(this.#logFolder) ? fs.readdirSync(this.#logFolder).sort() : [];
    return names.map((name) => join(this.#logFolder, name)).map((path) => ({ ...fs.statSync(path), path }));
  }
}

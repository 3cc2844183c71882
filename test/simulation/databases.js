/** Kills and power cuts for the real SQLite files of the simulation. */
import * as fs from 'node:fs';
import { Database } from '../../dist/base/database.js';

const [WAL_HEADER_BYTES, FRAME_HEADER_BYTES, PAGE_BYTES] = [32, 24, 4096];
const FRAME_BYTES = FRAME_HEADER_BYTES + PAGE_BYTES;
/** SQLite syncs and checkpoints a WAL of this length by itself. */
const CHECKPOINT_FRAMES = 2048;

/** The open databases by path, so that a simulated kill can close one in the middle of its work. */
const databases = new Map();

const { onRollback } = Database.prototype;
Database.prototype.onRollback = function (listener) {
  if (databases.get(this.path)?.database !== this)
    databases.set(this.path, { database: this, synced: endOfWal(this.path) });
  onRollback.call(this, listener);
};

Database.prototype.makeDurable = async function () {
  const entry = databases.get(this.path);
  if (entry?.database !== this) return;
  entry.synced = endOfWal(this.path);
  entry.onDurable?.();
};
// Syncing ahead only saves time at a checkpoint, so no guarantee may rely on it.
Database.prototype.syncAhead = () => {};

/** Counts the WAL's current frames. Each carries the WAL's salt, which changes whenever the WAL restarts. */
function endOfWal(path) {
  if (!fs.existsSync(`${path}-wal`)) return { salt: '', frames: 0 };
  const fd = fs.openSync(`${path}-wal`, 'r');
  const saltAt = (offset) => {
    const salt = Buffer.alloc(8);
    return salt.toString('hex', 0, fs.readSync(fd, salt, 0, 8, offset));
  };
  const salt = saltAt(16);
  let [low, high] = [0, Math.floor(fs.fstatSync(fd).size / FRAME_BYTES)];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (saltAt(WAL_HEADER_BYTES + middle * FRAME_BYTES + 8) === salt) low = middle + 1;
    else high = middle;
  }
  fs.closeSync(fd);
  return { salt, frames: low };
}

export function onDurable(path, listener) {
  databases.get(path).onDurable = listener;
}

export function closeDatabase(path) {
  databases.get(path).database.close();
}

export function forgetDatabasesBelow(folder) {
  for (const path of databases.keys()) if (path.startsWith(folder)) databases.delete(path);
}

/** Copies a database, which may be open, and returns the function that writes the copy to a path. */
export function copyDatabase(path, mostFrames = Infinity) {
  const wal = fs.existsSync(`${path}-wal`) ? fs.readFileSync(`${path}-wal`) : Buffer.alloc(0);
  const file = fs.readFileSync(path);
  return (to) => {
    fs.writeFileSync(to, file);
    fs.writeFileSync(`${to}-wal`, wal.subarray(0, Math.min(wal.length, WAL_HEADER_BYTES + mostFrames * FRAME_BYTES)));
    if (databases.has(to)) databases.get(to).synced = endOfWal(to);
  };
}

/** Runs `kill`, and leaves the database with some of the commits since it was last made durable. */
export function cutDatabase(path, random, kill) {
  const [{ synced }, { salt, frames }] = [databases.get(path) ?? {}, endOfWal(path)];
  const safe = frames >= CHECKPOINT_FRAMES ? frames : synced?.salt === salt ? synced.frames : 0;
  const restore = copyDatabase(
    path,
    Math.round(safe + random.pick([0, 0.2, 0.5, 0.7, 0.9, 0.97, 1]) * (frames - safe)),
  );
  kill();
  restore(path);
}

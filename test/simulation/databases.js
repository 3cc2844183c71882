/**
 * Kills and power cuts for the databases of a simulation. Syncs are only noted, and a cut keeps any part of what followed
 * them in the WAL and in the redo log.
 */
import * as fs from 'node:fs';
import { Database } from '../../dist/base/database.js';
import { disk } from '../../dist/base/sqlite/files.js';
import { RedoLog } from '../../dist/base/sqlite/redo-log.js';
import { BlobJob } from '../../dist/store/bulk/blob-job.js';
import { BulkFile } from '../../dist/store/bulk/bulk-file.js';

const [WAL_HEADER_BYTES, FRAME_HEADER_BYTES, PAGE_BYTES] = [32, 24, 4096];
const FRAME_BYTES = FRAME_HEADER_BYTES + PAGE_BYTES;
/** SQLite syncs and checkpoints a WAL of this length by itself. */
const CHECKPOINT_FRAMES = 2048;
const SUFFIXES = ['', '-wal', '-redo', '-bulk', '-bulk-journal'];
const BLOB_JOB_MS = 3;
const SHARES = [0, 0.2, 0.5, 0.7, 0.9, 0.97, 1];

/** By path: the open database, and its listener for `makeDurable`. */
const databases = new Map();
/** By the path of a WAL: its end at the last sync. */
const syncedWals = new Map();
/** By the path of a redo log: the ends of its records, and how many of those are synced. */
const logs = new Map();

// Every database gets a rollback listener as it is opened, so this finds them all.
const { onRollback, makeDurable } = Database.prototype;
Database.prototype.onRollback = function (listener) {
  if (databases.get(this.path)?.database !== this) {
    databases.set(this.path, { database: this });
    noteSynced(`${this.path}-wal`);
    logs.delete(`${this.path}-redo`);
  }
  onRollback.call(this, listener);
};

Database.prototype.makeDurable = async function () {
  const entry = databases.get(this.path);
  if (entry?.database !== this) return;
  const syncing = makeDurable.call(this);
  entry.onDurable?.();
  await syncing;
};

const { restart, append } = RedoLog.prototype;
RedoLog.prototype.restart = function (token) {
  restart.call(this, token);
  logs.set(this.path, { ends: [0], synced: 0 });
};
RedoLog.prototype.append = function () {
  if (!logs.has(this.path)) logs.set(this.path, { ends: [this.bytes], synced: 0 });
  append.call(this);
  logs.get(this.path).ends.push(this.bytes);
};

function noteSynced(path) {
  const log = logs.get(path);
  if (log) log.synced = log.ends.length - 1;
  else if (String(path).endsWith('-wal')) syncedWals.set(path, endOfWal(path));
}

disk.syncNow = noteSynced;
// A real sync would end in real time, so that a seed could take more than one course.
disk.sync = async (path) => noteSynced(path);
// Syncing ahead only saves time at a commit, so no guarantee may rely on it.
BulkFile.prototype.syncAhead = () => {};

/** The jobs of bulk files take simulated time, and run when they are waited for. Returns the function that ends this. */
export function simulateBlobJobs(time) {
  const { start } = BlobJob.prototype;
  BlobJob.prototype.start = () => new Promise((resolve) => time.after(BLOB_JOB_MS, resolve));
  return () => (BlobJob.prototype.start = start);
}

/** The WAL is reused after a checkpoint, and the salt tells its current frames from leftovers. */
function endOfWal(path) {
  if (!fs.existsSync(path)) return { salt: '', frames: 0 };
  const fd = fs.openSync(path, 'r');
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

export function killDatabase(path) {
  databases.get(path)?.database.abandon();
}

export function forgetDatabasesBelow(folder) {
  for (const map of [databases, syncedWals, logs])
    for (const path of map.keys()) if (path.startsWith(folder)) map.delete(path);
}

/** Takes a copy of the database's files, and returns the function that writes it to a path. `lengths` is by suffix. */
export function copyDatabase(path, lengths = {}) {
  const files = SUFFIXES.filter((suffix) => fs.existsSync(path + suffix)).map((suffix) => [
    suffix,
    fs.readFileSync(path + suffix).subarray(0, lengths[suffix]),
  ]);
  return (to) => {
    for (const suffix of SUFFIXES) fs.rmSync(to + suffix, { force: true });
    for (const [suffix, bytes] of files) fs.writeFileSync(to + suffix, bytes);
    noteSynced(`${to}-wal`);
    logs.delete(`${to}-redo`);
  };
}

/** Runs `kill`, and leaves the database with some of the commits since it was last made durable. */
export function cutDatabase(path, random, kill) {
  const [synced, { salt, frames }] = [syncedWals.get(`${path}-wal`), endOfWal(`${path}-wal`)];
  const safe = frames >= CHECKPOINT_FRAMES ? frames : synced?.salt === salt ? synced.frames : 0;
  const share = random.pick(SHARES);
  const kept = (least, most) => Math.round(least + share * (most - least));
  const log = logs.get(`${path}-redo`);
  const restore = copyDatabase(path, {
    '-wal': WAL_HEADER_BYTES + kept(safe, frames) * FRAME_BYTES,
    // The first record that is lost is torn.
    '-redo': log && log.ends[kept(log.synced, log.ends.length - 1)] + 17,
  });
  kill();
  restore(path);
}

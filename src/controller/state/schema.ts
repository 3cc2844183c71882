/**
 * The schema of the controller's state, as one script for each format. To change it, add a script: the statements of a
 * released script must stay as they are.
 */
import type { DatabaseFormat } from '../../base/database.js';

export const STATE_FILE = 'state.db';

const FORMAT_1 = `
-- The state's header. It has one row.
CREATE TABLE controller (
  -- The export's UUID.
  export TEXT NOT NULL,
  location TEXT NOT NULL,
  -- The last journal offset given out. It also advances when a cache or an interest is added, so that a state that was
  -- restored from an older copy is recognized by its lower head.
  head INTEGER NOT NULL,
  -- The last object id given out.
  last_id INTEGER NOT NULL,
  -- The journal has been discarded up to this offset.
  floor INTEGER NOT NULL,
  -- The one operation that may or may not have reached the tree: see apply/intent.ts.
  intent BLOB
);

-- Each start of the controller opens a journal that continues the previous one. last_offset is where a closed journal
-- ended, and NULL for the current one.
CREATE TABLE journals (uuid TEXT PRIMARY KEY, last_offset INTEGER) WITHOUT ROWID;

-- The catalog's objects, as they were last seen. key is the backing id, and catalog.ts has the layout of body.
CREATE TABLE objects (id INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, body BLOB NOT NULL);

-- The catalog's entries: the name in the folder leads to the object id.
CREATE TABLE entries (
  folder INTEGER NOT NULL,
  name BLOB NOT NULL,
  id INTEGER NOT NULL,
  PRIMARY KEY (folder, name)
) WITHOUT ROWID;
CREATE INDEX entries_by_object ON entries (id);

-- The journal. A row says only that an object (empty name) or an entry has changed. A later change replaces the row, so
-- the journal has at most one row for each object and entry.
CREATE TABLE changes (offset INTEGER PRIMARY KEY, id INTEGER NOT NULL, name BLOB NOT NULL, UNIQUE (id, name));

CREATE TABLE caches (
  number INTEGER PRIMARY KEY AUTOINCREMENT,
  uuid TEXT NOT NULL UNIQUE,
  -- The journal offset at which the cache was added.
  since INTEGER NOT NULL,
  -- The journal offset that the cache is known to have stored.
  position INTEGER NOT NULL,
  -- Sequence numbers: the last operation that was applied or refused, the last whose outcome the cache has stored, and
  -- the last that was refused.
  applied INTEGER NOT NULL,
  acknowledged INTEGER NOT NULL,
  refused INTEGER NOT NULL,
  last_seen_ms INTEGER NOT NULL,
  -- The id of the key with which the cache first connected, or empty.
  key_id TEXT NOT NULL
);

-- Watched folders. The journal has every change below the folder id after the offset since.
CREATE TABLE watches (id INTEGER PRIMARY KEY, since INTEGER NOT NULL, last_seen_ms INTEGER NOT NULL);

-- The objects whose records each cache gets. entries is 1 if it also gets the records of the folder's entries.
CREATE TABLE interest (
  id INTEGER NOT NULL,
  cache INTEGER NOT NULL,
  entries INTEGER NOT NULL,
  PRIMARY KEY (id, cache)
) WITHOUT ROWID;

-- The outcomes of creations and of refused operations, kept until the cache acknowledges them.
CREATE TABLE outcomes (
  cache INTEGER NOT NULL,
  sequence INTEGER NOT NULL,
  body BLOB NOT NULL,
  PRIMARY KEY (cache, sequence)
) WITHOUT ROWID;
`;

const FORMAT_2 = `
-- The journal has every change at or below the name in the folder id, after the offset since. An empty name stands for
-- the whole folder.
CREATE TABLE named_watches (
  id INTEGER NOT NULL,
  name BLOB NOT NULL,
  since INTEGER NOT NULL,
  last_seen_ms INTEGER NOT NULL,
  PRIMARY KEY (id, name)
) WITHOUT ROWID;
INSERT INTO named_watches SELECT id, x'', since, last_seen_ms FROM watches;
DROP TABLE watches;
ALTER TABLE named_watches RENAME TO watches;
`;

const FORMAT_3 = `
-- With the root's backing id, this identifies the exported folder. NULL in an upgraded state, until the first attach.
ALTER TABLE controller ADD COLUMN volume_id TEXT;
-- How often an administrator has accepted the root, with "jcfs accept".
ALTER TABLE controller ADD COLUMN root_accepted INTEGER NOT NULL DEFAULT 0;
-- How often unflushed writes were lost while the export stayed mounted. It is part of the write verifier.
ALTER TABLE controller ADD COLUMN losses INTEGER NOT NULL DEFAULT 0;
-- The mount id under which a local export is being served, which an orderly stop clears. Finding another one at the
-- next attach counts as a crash.
ALTER TABLE controller ADD COLUMN serving_mount_id TEXT NOT NULL DEFAULT '';
ALTER TABLE controller ADD COLUMN crashes INTEGER NOT NULL DEFAULT 0;

-- durable is the sequence number of the last operation that is on the export's disk. verifier is the write verifier
-- under which the later operations were applied. It is empty for a cache that has not connected since the upgrade to
-- this format, and '?' for an unconfirmed cache: see durability/confirmation.ts.
ALTER TABLE caches ADD COLUMN durable INTEGER NOT NULL DEFAULT 0;
ALTER TABLE caches ADD COLUMN verifier TEXT NOT NULL DEFAULT '';
UPDATE caches SET durable = applied;
-- The token that the cache is known to hold, and the one that it was last offered: see session/handshake.ts.
ALTER TABLE caches ADD COLUMN token TEXT NOT NULL DEFAULT '';
ALTER TABLE caches ADD COLUMN next_token TEXT NOT NULL DEFAULT '';
-- The stamp of the batch that brought the last applied operation.
ALTER TABLE caches ADD COLUMN stamp INTEGER NOT NULL DEFAULT 0;

-- CRC-32s of bytes that were sent to caches while a shared mapping could still change them without a trace.
CREATE TABLE checksums (
  id INTEGER NOT NULL,
  start INTEGER NOT NULL,
  end INTEGER NOT NULL,
  crc INTEGER NOT NULL,
  PRIMARY KEY (id, start, end)
) WITHOUT ROWID;
`;

const FORMAT_4 = `
-- The name that the cache gave for its machine in its last handshake. Empty for a cache that gives none.
ALTER TABLE caches ADD COLUMN host TEXT NOT NULL DEFAULT '';
`;

const FORMAT_5 = `
-- Exactly one row. The records of the redo log that carry this token have yet to be applied: see
-- base/sqlite/group-commit.ts.
CREATE TABLE redo (token INTEGER NOT NULL);
INSERT INTO redo VALUES (0);
`;

const FORMAT_6 = `
-- The cache's one operation that may or may not have reached the tree: see apply/intent.ts. It begins with the cache's
-- number, least significant byte first.
ALTER TABLE caches ADD COLUMN intent BLOB;
UPDATE caches SET intent = (SELECT intent FROM controller)
WHERE (SELECT hex(substr(intent, 1, 4)) FROM controller) =
  printf('%02X%02X%02X%02X', number & 255, number >> 8 & 255, number >> 16 & 255, number >> 24 & 255);
UPDATE controller SET intent = NULL;
`;

const FORMAT_7 = `
-- The id of the folder that the cache has as its root: 1, unless it follows only a subfolder. With this format, the
-- journal also has rows with the name '/': see state/crossings.ts.
ALTER TABLE caches ADD COLUMN root INTEGER NOT NULL DEFAULT 1;
`;

const FORMAT_8 = `
-- 1 if the cache asked for ACLs in its last handshake. With this format, objects hold their ACLs: see catalog.ts.
ALTER TABLE caches ADD COLUMN wants_acls INTEGER NOT NULL DEFAULT 0;
`;

const FORMAT_9 = `
-- The tables of a server group, which are empty in the state of a lone controller. The members of a group have the same rows in
-- every table but member, copies and wanted.

-- One row for each time that a member has led. id is random, and first is the index of the term's first entry in the log.
-- mount_id stands in for that of the leader's disk in the write verifier, and changes only if entries may have been lost.
CREATE TABLE terms (id INTEGER PRIMARY KEY, first INTEGER NOT NULL, mount_id TEXT NOT NULL);

-- The keys, as their files have them. text is NULL for a revoked key.
CREATE TABLE keys (id TEXT PRIMARY KEY, text TEXT) WITHOUT ROWID;

-- One row about this member, in JSON: see group/state/member-state.ts, and for written_keys group/shared-keys.ts.
CREATE TABLE member (body TEXT NOT NULL, written_keys TEXT NOT NULL);

-- The strict caches that may hold a lease: a JSON object of tokens by UUID, and the write verifier under which it was stored.
-- Without a row, they are unknown. See strict/grace.ts.
CREATE TABLE lease_holders (verifier TEXT NOT NULL, tokens TEXT NOT NULL);

-- This member's copy of the object with the backing id key: its own backing id, its ctime when it was last known to be
-- right, and the ctime that the catalog had then. An object without a row is the member's own original, or has no copy.
CREATE TABLE copies (
  key TEXT PRIMARY KEY, local TEXT NOT NULL UNIQUE, ctime TEXT NOT NULL, original_ctime TEXT NOT NULL
) WITHOUT ROWID;

-- The files whose bytes this member has yet to compare with the leader's: see group/state/wanted.ts.
CREATE TABLE wanted (id INTEGER PRIMARY KEY, reason TEXT NOT NULL, since INTEGER NOT NULL, is_new INTEGER NOT NULL);
CREATE INDEX wanted_by_reason ON wanted (reason);
CREATE INDEX wanted_by_entry ON wanted (since) WHERE since > 0;
`;

export const STATE_FORMAT: DatabaseFormat = {
  title: 'controller state',
  applicationId: 0x6a636673,
  pageBytes: 4096,
  migrations: [FORMAT_1, FORMAT_2, FORMAT_3, FORMAT_4, FORMAT_5, FORMAT_6, FORMAT_7, FORMAT_8, FORMAT_9],
};

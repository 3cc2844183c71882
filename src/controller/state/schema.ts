import type { DatabaseFormat } from '../../base/database.js';

export const STATE_FILE = 'state.db';

const FORMAT_1 = `
-- One row. head is the last journal offset given out; it also moves when interest is added,
-- so that a cache can tell a controller that has been set back to an older copy of this file.
CREATE TABLE controller (
  export TEXT NOT NULL,
  location TEXT NOT NULL,
  head INTEGER NOT NULL,
  last_id INTEGER NOT NULL,
  -- Records of removals up to this offset have been discarded.
  floor INTEGER NOT NULL,
  -- The one operation that may or may not have reached the tree.
  intent BLOB
);

-- Each start opens a journal that continues the last. last_offset is where a closed one ended.
CREATE TABLE journals (uuid TEXT PRIMARY KEY, last_offset INTEGER) WITHOUT ROWID;

-- Every object that has been reported, as it was last seen.
CREATE TABLE objects (id INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, body BLOB NOT NULL);

CREATE TABLE entries (
  folder INTEGER NOT NULL,
  name BLOB NOT NULL,
  id INTEGER NOT NULL,
  PRIMARY KEY (folder, name)
) WITHOUT ROWID;
CREATE INDEX entries_by_object ON entries (id);

-- The journal. A row says only that an object (empty name) or an entry changed, and a later change
-- replaces it, so the journal is never longer than the list of things that changed.
CREATE TABLE changes (offset INTEGER PRIMARY KEY, id INTEGER NOT NULL, name BLOB NOT NULL, UNIQUE (id, name));

CREATE TABLE caches (
  number INTEGER PRIMARY KEY AUTOINCREMENT,
  uuid TEXT NOT NULL UNIQUE,
  -- The offset at which this controller began to follow the cache.
  since INTEGER NOT NULL,
  -- The offset that the cache is known to have stored.
  position INTEGER NOT NULL,
  -- Sequence numbers: the last operation dealt with, the last whose outcome the cache has, the last refused.
  applied INTEGER NOT NULL,
  acknowledged INTEGER NOT NULL,
  refused INTEGER NOT NULL,
  last_seen_ms INTEGER NOT NULL,
  -- The id of the key that made it, or empty.
  key_id TEXT NOT NULL
);

-- Every change below the folder after the offset since is in the journal.
CREATE TABLE watches (id INTEGER PRIMARY KEY, since INTEGER NOT NULL, last_seen_ms INTEGER NOT NULL);

-- entries is 1 if the cache wants to hear of a folder's names as well as its attributes.
CREATE TABLE interest (
  id INTEGER NOT NULL,
  cache INTEGER NOT NULL,
  entries INTEGER NOT NULL,
  PRIMARY KEY (id, cache)
) WITHOUT ROWID;

CREATE TABLE outcomes (
  cache INTEGER NOT NULL,
  sequence INTEGER NOT NULL,
  body BLOB NOT NULL,
  PRIMARY KEY (cache, sequence)
) WITHOUT ROWID;
`;

const FORMAT_2 = `
-- Every change below the name in the folder, after the offset since, is in the journal. An empty name stands for all.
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
-- With the key of the root, this identifies the exported folder. NULL until this format has first seen the folder.
ALTER TABLE controller ADD COLUMN volume_id TEXT;
-- 1 if the root is one that an administrator has accepted.
ALTER TABLE controller ADD COLUMN root_accepted INTEGER NOT NULL DEFAULT 0;
-- How often unflushed writes were lost while the export stayed mounted. It is part of the write verifier.
ALTER TABLE controller ADD COLUMN losses INTEGER NOT NULL DEFAULT 0;

-- The last operation that is on the export's disk, and the write verifier under which the later ones were applied.
ALTER TABLE caches ADD COLUMN durable INTEGER NOT NULL DEFAULT 0;
ALTER TABLE caches ADD COLUMN verifier TEXT NOT NULL DEFAULT '';
UPDATE caches SET durable = applied;
-- The token that the cache is known to hold, and the one that it was last offered.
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

export const STATE_FORMAT: DatabaseFormat = {
  title: 'controller state',
  applicationId: 0x6a636673,
  pageBytes: 4096,
  migrations: [FORMAT_1, FORMAT_2, FORMAT_3],
};

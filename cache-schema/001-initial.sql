-- Columns named "body" hold a CRC-32 and then a binary layout, which the file in src/store named beside them defines.

-- One row.
CREATE TABLE cache (
  uuid TEXT NOT NULL,
  -- The controller's identity file, which names the export. Empty until the first connection.
  identity TEXT NOT NULL DEFAULT '',
  -- The position in the journal. It commits together with the effects of the records before it.
  journal TEXT NOT NULL DEFAULT '',
  offset INTEGER NOT NULL DEFAULT 0,
  -- The furthest that the controller is known to have come.
  horizon INTEGER NOT NULL DEFAULT 0,
  -- Sequence numbers: the last whose outcome is stored, and the last given out.
  acknowledged INTEGER NOT NULL DEFAULT 0,
  last_sent INTEGER NOT NULL DEFAULT 0,
  last_ino INTEGER NOT NULL DEFAULT 1,
  last_operation INTEGER NOT NULL DEFAULT 0,
  -- News was passed over for the sake of an operation up to this one, so cancelling one must ask for it again.
  missed_through INTEGER NOT NULL DEFAULT 0,
  -- 1 while nodes are being matched with the ids of a controller that does not know this cache.
  resyncing INTEGER NOT NULL DEFAULT 0,
  -- The last statfs of the export.
  space BLOB
);

-- QIDs and stat entries. The root is inode 1. An object that came from the server has twice its id, so that the
-- number outlives eviction; one made here has an odd number.
CREATE TABLE nodes (
  ino INTEGER PRIMARY KEY,
  -- The controller's qid.path. NULL if the object is not on the server yet, or during a resync.
  id INTEGER,
  -- The server's own name for the object, by which a resync recognises it. Empty if it was never there.
  key TEXT NOT NULL,
  -- 'alive'; 'unlinked' through this cache; or 'lost', which is removed by someone else.
  fate TEXT NOT NULL,
  -- 1 if news of it may have been missed, so that it must be fetched again.
  stale INTEGER NOT NULL,
  pinned INTEGER NOT NULL,
  used_ms INTEGER NOT NULL,
  -- nodes.ts
  body BLOB NOT NULL
);
CREATE UNIQUE INDEX nodes_by_id ON nodes (id) WHERE id IS NOT NULL;
CREATE INDEX nodes_unmatched ON nodes (key) WHERE id IS NULL AND key != '';
CREATE INDEX nodes_dead ON nodes (ino) WHERE fate != 'alive';
CREATE INDEX nodes_stale ON nodes (ino) WHERE stale;

-- Names. The hash of the name is the readdir offset, so a listing can go on while the folder changes.
CREATE TABLE entries (
  folder INTEGER NOT NULL,
  hash INTEGER NOT NULL,
  name BLOB NOT NULL,
  -- 0 if the name is known to be missing from a folder whose listing is not complete.
  ino INTEGER NOT NULL,
  PRIMARY KEY (folder, hash, name)
) WITHOUT ROWID;
CREATE INDEX entries_by_node ON entries (ino);

-- The parts of files that are held. They never overlap. A part of a file that has no extent is on the server.
CREATE TABLE extents (
  ino INTEGER NOT NULL,
  start INTEGER NOT NULL,
  end INTEGER NOT NULL,
  -- NULL if the bytes are all zero.
  block INTEGER,
  -- The operation that wrote them. While it is in the log, this is the only copy.
  operation INTEGER,
  used_ms INTEGER NOT NULL,
  PRIMARY KEY (ino, start)
) WITHOUT ROWID;
CREATE INDEX extents_by_use ON extents (used_ms) WHERE block IS NOT NULL;

-- At most 128 KiB each. They stand apart from extents so that marking one as used does not rewrite it.
CREATE TABLE blocks (id INTEGER PRIMARY KEY, crc INTEGER NOT NULL, data BLOB NOT NULL);

-- Unsent work, in the order of id. A write takes its bytes from extents when it is shipped.
CREATE TABLE operations (
  id INTEGER PRIMARY KEY,
  -- The inode that it acts on, or 0.
  node INTEGER NOT NULL,
  -- Given when it is shipped. From then on it may have taken effect, and must not be altered.
  sequence INTEGER,
  -- The errno with which the server refused it, if it waits to be tried again.
  refusal INTEGER,
  -- operation-log.ts
  body BLOB NOT NULL
);
CREATE INDEX operations_by_node ON operations (node);
CREATE INDEX operations_shipped ON operations (sequence) WHERE sequence IS NOT NULL;
CREATE INDEX operations_parked ON operations (id) WHERE refusal IS NOT NULL;

-- Ids of evicted objects that the controller has yet to be told of.
CREATE TABLE dropped (id INTEGER PRIMARY KEY);

CREATE TABLE conflicts (
  number INTEGER PRIMARY KEY AUTOINCREMENT,
  -- conflicts.ts lists the kinds.
  kind TEXT NOT NULL,
  ino INTEGER NOT NULL,
  folder INTEGER NOT NULL,
  name BLOB NOT NULL,
  -- The name that our version was given. Empty if it has none of its own.
  copy_name BLOB NOT NULL,
  detail TEXT NOT NULL,
  time_ms INTEGER NOT NULL,
  -- 1 once "jcfs sync" has told of it.
  reported INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX conflicts_by_node ON conflicts (ino);

-- A pin follows its path when the object there is replaced, and its inode when that is moved.
CREATE TABLE pins (path BLOB PRIMARY KEY, ino INTEGER NOT NULL) WITHOUT ROWID;

-- The first format of the cache database. Later scripts in this folder add to it, and are run in order.
--
-- A column named "body" holds a CRC-32 and then a binary layout, which the source file named beside it defines. Where a
-- column's name is not the word of the glossary in docs/architecture.md, its comment gives that word.

-- The header: exactly one row. See src/store/header.ts.
CREATE TABLE cache (
  uuid TEXT NOT NULL,
  -- The controller's identity file, which names the export. Empty until the first connection.
  identity TEXT NOT NULL DEFAULT '',
  -- The position in the journal: its UUID, and an offset. It commits together with the records before that offset.
  journal TEXT NOT NULL DEFAULT '',
  offset INTEGER NOT NULL DEFAULT 0,
  -- maxSeenHead: the highest journal offset that the controller is known to have reached.
  horizon INTEGER NOT NULL DEFAULT 0,
  -- Sequence numbers: the last whose outcome is stored, and the last given out.
  acknowledged INTEGER NOT NULL DEFAULT 0,
  last_sent INTEGER NOT NULL DEFAULT 0,
  -- The last odd inode number given out, and a floor for new operation ids, so that neither is ever reused.
  last_ino INTEGER NOT NULL DEFAULT 1,
  last_operation INTEGER NOT NULL DEFAULT 0,
  -- skippedThrough: journal records were skipped because an operation up to this id named their object. Cancelling such
  -- an operation must ask for the records again.
  missed_through INTEGER NOT NULL DEFAULT 0,
  -- 1 during a resync, while nodes are matched with the ids of a controller that does not know this cache.
  resyncing INTEGER NOT NULL DEFAULT 0,
  -- The last statfs of the export.
  space BLOB
);

-- The cached objects and their attributes. The root is inode 1. An object that came from the server has twice its id as
-- its inode number, so that the number outlives eviction. An object created here has an odd number.
CREATE TABLE nodes (
  ino INTEGER PRIMARY KEY,
  -- The controller's qid.path. NULL if the object is not on the server yet, or during a resync.
  id INTEGER,
  -- The backing id, by which a resync recognises the object. Empty if the object was never on the server.
  key TEXT NOT NULL,
  -- The liveness: 'alive'; 'unlinked' through this mount; or 'lost', because the server no longer has the object.
  fate TEXT NOT NULL,
  -- 1 if journal records about the object may have been missed, so that it must be revalidated.
  stale INTEGER NOT NULL,
  pinned INTEGER NOT NULL,
  used_ms INTEGER NOT NULL,
  -- src/store/nodes.ts
  body BLOB NOT NULL
);
CREATE UNIQUE INDEX nodes_by_id ON nodes (id) WHERE id IS NOT NULL;
CREATE INDEX nodes_unmatched ON nodes (key) WHERE id IS NULL AND key != '';
CREATE INDEX nodes_dead ON nodes (ino) WHERE fate != 'alive';
CREATE INDEX nodes_stale ON nodes (ino) WHERE stale;

-- The names in folders. A name's hash is its readdir offset, so a listing can resume while the folder changes.
CREATE TABLE entries (
  folder INTEGER NOT NULL,
  hash INTEGER NOT NULL,
  name BLOB NOT NULL,
  -- 0 for a negative entry: the name is known to be missing from a folder whose listing is not complete.
  ino INTEGER NOT NULL,
  PRIMARY KEY (folder, hash, name)
) WITHOUT ROWID;
CREATE INDEX entries_by_node ON entries (ino);

-- The cached byte ranges of files. They never overlap. A range that has no extent must be fetched from the server.
CREATE TABLE extents (
  ino INTEGER NOT NULL,
  start INTEGER NOT NULL,
  end INTEGER NOT NULL,
  -- NULL if the bytes are all zero.
  block INTEGER,
  -- The id of the operation that wrote the bytes, or NULL. While it is in the oplog, the cache has the only copy.
  operation INTEGER,
  used_ms INTEGER NOT NULL,
  PRIMARY KEY (ino, start)
) WITHOUT ROWID;
CREATE INDEX extents_by_use ON extents (used_ms) WHERE block IS NOT NULL;

-- The bytes of extents, at most 128 KiB each. They have their own table so that updating used_ms does not rewrite them.
CREATE TABLE blocks (id INTEGER PRIMARY KEY, crc INTEGER NOT NULL, data BLOB NOT NULL);

-- The oplog, in the order of id. A write holds no bytes: they are read from extents when it is shipped.
CREATE TABLE operations (
  id INTEGER PRIMARY KEY,
  -- The inode that the operation acts on, or 0.
  node INTEGER NOT NULL,
  -- Given when the operation is shipped. From then on the operation may have taken effect, and must not be altered.
  sequence INTEGER,
  -- If the operation is parked: the errno with which it was refused.
  refusal INTEGER,
  -- src/journal/operations.ts
  body BLOB NOT NULL
);
CREATE INDEX operations_by_node ON operations (node);
CREATE INDEX operations_shipped ON operations (sequence) WHERE sequence IS NOT NULL;
CREATE INDEX operations_parked ON operations (id) WHERE refusal IS NOT NULL;

-- The ids of evicted objects that have yet to be reported to the controller.
CREATE TABLE dropped (id INTEGER PRIMARY KEY);

-- The conflicts that "jcfs conflicts" lists.
CREATE TABLE conflicts (
  number INTEGER PRIMARY KEY AUTOINCREMENT,
  -- src/store/conflicts.ts lists the kinds.
  kind TEXT NOT NULL,
  ino INTEGER NOT NULL,
  folder INTEGER NOT NULL,
  name BLOB NOT NULL,
  -- The name of the conflict copy, which holds this cache's version. Empty if there is no copy.
  copy_name BLOB NOT NULL,
  detail TEXT NOT NULL,
  time_ms INTEGER NOT NULL,
  -- 1 once "jcfs sync" has reported the conflict.
  reported INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX conflicts_by_node ON conflicts (ino);

-- Pinned paths. A pin stays with its path when the object there is replaced, and follows its inode through a rename.
CREATE TABLE pins (path BLOB PRIMARY KEY, ino INTEGER NOT NULL) WITHOUT ROWID;

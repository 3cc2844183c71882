-- The third format: what a cache needs to know files by their content.

-- During a resync: 1 if the export has been replaced, so that objects are matched by name and not by backing id.
ALTER TABLE cache ADD COLUMN matches_by_name INTEGER NOT NULL DEFAULT 0;

-- 1 for a write of zeros that stands for a punched hole.
ALTER TABLE operations ADD COLUMN is_hole INTEGER NOT NULL DEFAULT 0;

-- The pinned files that are not whole, and of which an earlier, whole version is kept.
CREATE TABLE snapshots (
  ino INTEGER PRIMARY KEY,
  -- src/store/snapshots.ts
  body BLOB NOT NULL
);

-- The files that have taken the place of a pinned one, and are not whole.
CREATE TABLE predecessors (
  ino INTEGER PRIMARY KEY,
  -- src/store/predecessors.ts
  body BLOB NOT NULL
);

-- From this format on, the body of a node may end with the server's size and a flag: see src/store/nodes.ts.
-- Extents with a negative inode number have more kinds of owner: see src/store/owners.ts.

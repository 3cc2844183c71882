-- The fifth format: a redo log and a bulk file beside the database.

-- Exactly one row. The records of the redo log that carry this token have yet to be applied: see
-- src/base/sqlite/group-commit.ts.
CREATE TABLE redo (token INTEGER NOT NULL);
INSERT INTO redo VALUES (0);

-- From this format on, a row of blocks with empty data has its bytes in the bulk file: see src/store/bulk-blocks.ts.
-- These blocks have been removed, and the bulk file has yet to delete them.
CREATE TABLE freed_blocks (id INTEGER PRIMARY KEY, bytes INTEGER NOT NULL);

-- The latest small writes at the end of one file, which its node, extents and last operation do not show yet.
CREATE TABLE tail (
  position INTEGER PRIMARY KEY,
  -- src/store/tail.ts
  body BLOB NOT NULL
);

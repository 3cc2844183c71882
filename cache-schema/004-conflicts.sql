-- The fourth format: what a cache needs to settle conflicts by name, and to resolve them without loss.

-- JSON: the ConflictFacts of src/store/conflicts.ts. A conflict of an earlier format has none.
ALTER TABLE conflicts ADD COLUMN facts TEXT NOT NULL DEFAULT '{}';
CREATE INDEX conflicts_by_entry ON conflicts (folder, name);
-- 0 until the command of --on-conflict has been run for the conflict.
ALTER TABLE conflicts ADD COLUMN announced INTEGER NOT NULL DEFAULT 1;

-- Contents that belong to no file: the versions that resolutions have discarded, and the bases of open conflicts.
CREATE TABLE versions (
  -- For a base: the number of its conflict, negated.
  number INTEGER PRIMARY KEY AUTOINCREMENT,
  -- 0 while the pieces are being added or deleted.
  kept INTEGER NOT NULL,
  time_ms INTEGER NOT NULL,
  size INTEGER NOT NULL,
  -- src/store/kept-versions.ts. Empty for a base.
  body BLOB NOT NULL
);
CREATE INDEX versions_by_state ON versions (kept);

-- The bytes of versions, 128 KiB each but for the last. The data of a piece that is all zeros is left empty.
CREATE TABLE version_pieces (version INTEGER NOT NULL, start INTEGER NOT NULL, crc INTEGER NOT NULL, data BLOB NOT NULL);
CREATE UNIQUE INDEX version_pieces_by_place ON version_pieces (version, start);

-- From this format on, the body of a node may end with the mode and the entry of its base: see src/store/nodes.ts.

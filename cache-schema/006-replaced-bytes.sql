-- The sixth format.

-- Bytes that the server may hold, of files whose mtime was set by an operation that is not yet durable, and that later
-- work has replaced in the cache: see src/store/replaced-bytes.ts. Rows may overlap, one for each version.
CREATE TABLE replaced_bytes (
  ino INTEGER NOT NULL,
  start INTEGER NOT NULL,
  end INTEGER NOT NULL,
  -- NULL if the bytes are all zero.
  data BLOB
);
CREATE INDEX replaced_bytes_by_file ON replaced_bytes (ino, start);

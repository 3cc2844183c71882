-- The seventh format. Times in the cache are the server's. These tables say how programs see them when the clocks differ:
-- see src/store/shown-times.ts.

-- From `since_ms` on the server's clock, that clock was `offset_ms` ahead of this machine's.
CREATE TABLE clock_offsets (
  since_ms INTEGER PRIMARY KEY,
  offset_ms INTEGER NOT NULL
);

-- The exceptions: while the node's mtime is `time`, it is shown as `shown`. Both are nanoseconds, in decimal.
CREATE TABLE shown_times (
  ino INTEGER NOT NULL,
  time TEXT NOT NULL,
  shown TEXT NOT NULL,
  PRIMARY KEY (ino, time)
) WITHOUT ROWID;

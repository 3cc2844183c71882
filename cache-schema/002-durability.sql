-- The second format: what a cache needs to survive a power cut on the server, and being copied.

-- From the controller's last terms. The token tells this cache from its copies, and the write verifier changes when the
-- export may have lost what was not flushed.
ALTER TABLE cache ADD COLUMN token TEXT NOT NULL DEFAULT '';
ALTER TABLE cache ADD COLUMN verifier TEXT NOT NULL DEFAULT '';
-- How often the server had crashed, by the same terms.
ALTER TABLE cache ADD COLUMN crashes INTEGER NOT NULL DEFAULT 0;
-- The sequence number of the last durable operation, and a server time before which every change is on its disk.
ALTER TABLE cache ADD COLUMN durable INTEGER NOT NULL DEFAULT 0;
ALTER TABLE cache ADD COLUMN flushed_ms INTEGER NOT NULL DEFAULT 0;
-- The exported folder: the backing id of its root (rootBackingId), and the id of its filesystem. Empty if not known.
ALTER TABLE cache ADD COLUMN root_key TEXT NOT NULL DEFAULT '';
ALTER TABLE cache ADD COLUMN volume_id TEXT NOT NULL DEFAULT '';
-- acknowledgedBeforeResync: during a resync, every operation with a sequence number is in doubt. The operations up to
-- this number had been acknowledged before the resync began.
ALTER TABLE cache ADD COLUMN heard_through INTEGER NOT NULL DEFAULT 0;
-- During a resync: 1 unless the write verifier shows that the server has lost no writes.
ALTER TABLE cache ADD COLUMN may_have_lost_writes INTEGER NOT NULL DEFAULT 1;

-- The stamp of the last batch that carried the operation, or 0.
ALTER TABLE operations ADD COLUMN stamp INTEGER NOT NULL DEFAULT 0;

-- Unflushed operations: applied by the server, and not yet durable. Each keeps the id and body that it had in the
-- oplog. Their nodes, entries and bytes stay in the cache, so that they can be sent again after a power cut.
CREATE TABLE retained (sequence INTEGER PRIMARY KEY, id INTEGER NOT NULL, body BLOB NOT NULL);

-- Suspect files, whose cached bytes a power cut may have taken back. The bytes are dropped once no operation needs
-- them.
CREATE TABLE doubted (ino INTEGER PRIMARY KEY);

-- The files whose cached bytes, from the offset start on, have not been compared with the server's since it crashed.
CREATE TABLE unscrubbed (ino INTEGER PRIMARY KEY, start INTEGER NOT NULL);

-- The remark on what stands in for the parts of a file that were never cached, or empty. It is shown after the detail.
-- Format 1 keeps it at the end of the detail.
ALTER TABLE conflicts ADD COLUMN filled_in TEXT NOT NULL DEFAULT '';
UPDATE conflicts
SET filled_in = substr(detail, instr(detail, '; ') + 2), detail = substr(detail, 1, instr(detail, '; ') - 1)
WHERE kind IN ('both', 'restored') AND instr(detail, '; parts that were never cached here') > 0;

-- From this format on, the body of a node may end with the server's mtime: see src/store/nodes.ts.
-- Extents with a negative inode number are the basis of a file: see src/store/bases.ts.

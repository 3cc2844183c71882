-- The fourth format: what a cache needs to settle conflicts by name, and to resolve them without loss.

-- JSON: the ConflictFacts of src/store/conflicts.ts. A conflict of an earlier format has none.
ALTER TABLE conflicts ADD COLUMN facts TEXT NOT NULL DEFAULT '{}';
CREATE INDEX conflicts_by_entry ON conflicts (folder, name);

-- From this format on, the body of a node may end with the mode and the entry of its base: see src/store/nodes.ts.

-- From this migration on, each must be harmless when it is run again: see src/store/schema.rs.

-- Names the directory that this database continues. Unless set, the time of its first migration does.
ALTER TABLE directory_state ADD IF NOT EXISTS origin text;

-- What the node's own monotonic clock showed at seen_at. The times in its checkpoints are by that clock.
-- Without it, they are times of day.
ALTER TABLE terms ADD IF NOT EXISTS clock bigint;

-- What people call an entry, and what they want to remember about it. A rule's ID is its name.
ALTER TABLE users ADD IF NOT EXISTS name text, ADD IF NOT EXISTS note text;
ALTER TABLE aliases ADD IF NOT EXISTS name text, ADD IF NOT EXISTS note text;
ALTER TABLE groups ADD IF NOT EXISTS name text, ADD IF NOT EXISTS note text;
ALTER TABLE regroups ADD IF NOT EXISTS name text, ADD IF NOT EXISTS note text;
ALTER TABLE rules ADD IF NOT EXISTS note text;

-- When each pair last had a node that stood by.
CREATE TABLE IF NOT EXISTS standbys (
    pair text PRIMARY KEY,
    seen_at timestamptz NOT NULL
);

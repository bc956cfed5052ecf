-- The checkpoints from which a pair's standby takes the calls over.

-- One for each time that a node has become active. It keeps seen_at current while it is.
CREATE TABLE terms (
    id bigint PRIMARY KEY,
    pair text NOT NULL,
    seen_at timestamptz NOT NULL
);

CREATE TABLE checkpoints (
    term bigint REFERENCES terms ON DELETE CASCADE,
    id text COLLATE "C",
    state bytea NOT NULL,
    PRIMARY KEY (term, id)
);
-- A row lives for minutes, so compressing it costs more than it saves.
ALTER TABLE checkpoints ALTER state SET STORAGE EXTERNAL;

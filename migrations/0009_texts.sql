-- The GSM-R numbers that a group's text messages go to.
ALTER TABLE groups ADD IF NOT EXISTS text_numbers text[];

CREATE TABLE IF NOT EXISTS text_records (
    id text COLLATE "C" PRIMARY KEY,
    -- Its time and its ID, in whose order the records are listed.
    place text COLLATE "C" NOT NULL UNIQUE,
    received_at timestamptz NOT NULL,
    changed_at timestamptz NOT NULL,
    outcome text NOT NULL,
    names text NOT NULL,
    record json NOT NULL
);

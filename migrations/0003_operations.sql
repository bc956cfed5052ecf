-- Call records and their traces, the audit log, and what Follow Me needs.

CREATE TABLE call_records (
    started_at timestamptz NOT NULL,
    id text COLLATE "C" NOT NULL,
    outcome text NOT NULL,
    emergency boolean NOT NULL,
    -- Every identity, number and Call-ID of the call, in lower case, for the search.
    names text NOT NULL,
    record json NOT NULL,
    -- Of two nodes that have both had the call, the one with the later time here keeps its record.
    true_as_of timestamptz NOT NULL,
    PRIMARY KEY (id)
);
CREATE INDEX ON call_records (started_at, id);

-- Apart from the records, because traces are larger and are kept for less long.
CREATE TABLE call_traces (
    started_at timestamptz NOT NULL,
    id text COLLATE "C" NOT NULL,
    trace text NOT NULL,
    PRIMARY KEY (started_at, id)
);

CREATE TABLE audit (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at timestamptz NOT NULL DEFAULT now(),
    actor text NOT NULL,
    via text NOT NULL,
    address text,
    action text NOT NULL,
    collection text NOT NULL,
    entry text NOT NULL,
    before json,
    after json
);

ALTER TABLE users ADD imsi text;

ALTER TABLE aliases
    ADD holders_expire_at timestamptz,
    ADD temporary boolean NOT NULL DEFAULT false;
CREATE INDEX ON aliases (holders_expire_at) WHERE holders_expire_at IS NOT NULL;

-- Groups, temporary groups, and the confirmations of high-priority calls.

CREATE DOMAIN group_mode AS text CHECK (VALUE IN ('prearranged', 'chat', 'adhoc'));

CREATE TABLE groups (
    id text COLLATE "C" PRIMARY KEY,
    version bigint NOT NULL,
    home side NOT NULL,
    number text NOT NULL,
    mode group_mode NOT NULL,
    members text[] NOT NULL,
    may_end text[] NOT NULL,
    gateway_id text
);
CREATE INDEX ON groups (version);

CREATE TABLE regroups (
    id text COLLATE "C" PRIMARY KEY,
    version bigint NOT NULL,
    groups text[] NOT NULL
);

ALTER TABLE rules
    DROP CONSTRAINT rules_kind_check,
    ADD CHECK (kind IN ('user', 'alias', 'group')),
    ADD mode group_mode NOT NULL DEFAULT 'prearranged',
    ADD members text[] NOT NULL DEFAULT '{}',
    ADD may_end text[] NOT NULL DEFAULT '{}';

CREATE TABLE confirmations (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    received_at timestamptz NOT NULL DEFAULT now(),
    network text NOT NULL,
    calling_line text,
    functional_number text,
    by_initiator boolean NOT NULL,
    group_call_reference text NOT NULL,
    priority smallint,
    duration_seconds double precision NOT NULL,
    ended_seconds_ago double precision NOT NULL,
    termination smallint NOT NULL
);

-- Users, functional aliases and numbering rules.

-- Every write raises the counter first. The row lock makes writes take turns, so versions are
-- committed in order and a node can ask for "all that is newer than mine".
CREATE TABLE directory_state (
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    version bigint NOT NULL,
    -- Deletions up to this version are forgotten; a node that is further behind reloads all.
    forgotten_through bigint NOT NULL
);
INSERT INTO directory_state (version, forgotten_through) VALUES (0, 0);

CREATE DOMAIN side AS text CHECK (VALUE IN ('mcptt', 'gsmr'));

CREATE TABLE users (
    id text COLLATE "C" PRIMARY KEY,
    version bigint NOT NULL,
    home side NOT NULL,
    numbers text[] NOT NULL CHECK (cardinality(numbers) > 0),
    designated_number text,
    share_location boolean,
    share_location_with jsonb NOT NULL,
    permissions jsonb NOT NULL
);
CREATE INDEX ON users (version);

CREATE TABLE aliases (
    id text COLLATE "C" PRIMARY KEY,
    version bigint NOT NULL,
    home side NOT NULL,
    number text NOT NULL,
    holders text[] NOT NULL,
    allowed_callers text[],
    allowed_callees text[],
    first_to_answer boolean NOT NULL
);
CREATE INDEX ON aliases (version);

CREATE TABLE rules (
    id text COLLATE "C" PRIMARY KEY,
    version bigint NOT NULL,
    kind text NOT NULL CHECK (kind IN ('user', 'alias')),
    home side NOT NULL,
    number text NOT NULL,
    uri text NOT NULL,
    share_location boolean,
    share_location_with jsonb NOT NULL,
    permissions jsonb NOT NULL,
    allowed_callers text[],
    allowed_callees text[],
    first_to_answer boolean NOT NULL
);

-- Who has each identity and each number. Numbers stand as they were written, because what a
-- national number means depends on the configuration.
CREATE TABLE claims (
    name text COLLATE "C" PRIMARY KEY,
    collection text NOT NULL,
    id text COLLATE "C" NOT NULL
);
CREATE INDEX ON claims (id);

CREATE TABLE deletions (
    collection text NOT NULL,
    id text COLLATE "C" NOT NULL,
    version bigint NOT NULL,
    PRIMARY KEY (collection, id)
);
CREATE INDEX ON deletions (version);

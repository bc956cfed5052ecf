-- What the nodes of one security domain share. The master secrets are not here.
CREATE TABLE IF NOT EXISTS security_domains (
    kms_uri text PRIMARY KEY,
    -- Of the master secrets, so that a node with other ones is found out.
    fingerprint text NOT NULL,
    -- The GMKs, each sealed under the master secrets.
    group_keys bytea NOT NULL,
    version bigint NOT NULL
);

-- Domains, their keys, and the Nodes that tokens admit to them.
CREATE SCHEMA plexsphere;

CREATE TABLE plexsphere.domains (
    id                   uuid PRIMARY KEY,
    name                 text NOT NULL CONSTRAINT domains_name_uq UNIQUE,
    mesh_cidr            cidr NOT NULL,
    endpoint_ttl_seconds integer NOT NULL CHECK (endpoint_ttl_seconds BETWEEN 2 AND 86400),
    created_at           timestamptz NOT NULL DEFAULT now()
);

-- The wrap-key ledger. key_handle is the key sealed under the master key, or the id of an object in a token.
CREATE TABLE plexsphere.domain_nsk_wrap_key (
    domain_id  uuid NOT NULL REFERENCES plexsphere.domains (id) ON DELETE RESTRICT,
    version    integer NOT NULL CHECK (version >= 1),
    kid        text NOT NULL CHECK (kid ~ '^[A-Za-z0-9._:-]+$'),
    key_handle bytea NOT NULL,
    state      text NOT NULL CHECK (state IN ('active', 'retired')),
    created_at timestamptz NOT NULL DEFAULT now(),
    retired_at timestamptz,
    PRIMARY KEY (domain_id, version),
    CHECK ((state = 'retired') = (retired_at IS NOT NULL))
);
CREATE UNIQUE INDEX domain_nsk_wrap_key_active_uq ON plexsphere.domain_nsk_wrap_key (domain_id) WHERE state = 'active';

CREATE TABLE plexsphere.domain_signing_key (
    domain_id        uuid NOT NULL,
    public_key       bytea PRIMARY KEY CHECK (octet_length(public_key) = 32),
    wrapped_seed     bytea NOT NULL CHECK (length(wrapped_seed) BETWEEN 60 AND 4096),
    wrap_key_version integer NOT NULL,
    created_at       timestamptz NOT NULL DEFAULT now(),
    retired_at       timestamptz,
    FOREIGN KEY (domain_id, wrap_key_version)
        REFERENCES plexsphere.domain_nsk_wrap_key (domain_id, version) ON DELETE RESTRICT
);
CREATE UNIQUE INDEX domain_signing_key_current_uq ON plexsphere.domain_signing_key (domain_id) WHERE retired_at IS NULL;

CREATE TABLE plexsphere.bootstrap_token (
    id         uuid PRIMARY KEY,
    domain_id  uuid NOT NULL REFERENCES plexsphere.domains (id) ON DELETE RESTRICT,
    token_hash bytea NOT NULL UNIQUE CHECK (octet_length(token_hash) = 32),
    kind       text NOT NULL CHECK (kind IN ('node', 'bridge')),
    uses       integer NOT NULL CHECK (uses >= 1),
    used       integer NOT NULL CHECK (used BETWEEN 0 AND uses),
    created_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz NOT NULL,
    revoked_at timestamptz
);
CREATE INDEX bootstrap_token_domain_idx ON plexsphere.bootstrap_token (domain_id, id);

-- Free text from nodes is json and not jsonb, which cannot hold \u0000.
CREATE TABLE plexsphere.nodes (
    id         uuid PRIMARY KEY,
    domain_id  uuid NOT NULL REFERENCES plexsphere.domains (id) ON DELETE RESTRICT,
    hostname   text NOT NULL CHECK (hostname ~ '^[a-z0-9]([a-z0-9-]*[a-z0-9])?$' AND length(hostname) <= 63),
    mesh_ip    inet NOT NULL,
    public_key bytea NOT NULL CHECK (octet_length(public_key) = 32),
    kind       text NOT NULL CHECK (kind IN ('node', 'bridge')),
    metadata   json NOT NULL DEFAULT '{}',
    token_id   uuid NOT NULL REFERENCES plexsphere.bootstrap_token (id) ON DELETE RESTRICT,
    nonce_hash bytea CHECK (octet_length(nonce_hash) = 32),
    created_at timestamptz NOT NULL DEFAULT now(),
    removed_at timestamptz
);
-- Each IS NOT NULL keeps its index to the queries that name that column. Before the table's first ANALYZE, the planner
-- takes live Nodes to be rare, and would read any of these from end to end.
CREATE UNIQUE INDEX nodes_live_hostname_uq ON plexsphere.nodes (domain_id, hostname)
    WHERE removed_at IS NULL AND hostname IS NOT NULL;
CREATE UNIQUE INDEX nodes_live_mesh_ip_uq ON plexsphere.nodes (domain_id, mesh_ip)
    WHERE removed_at IS NULL AND mesh_ip IS NOT NULL;
CREATE UNIQUE INDEX nodes_live_public_key_uq ON plexsphere.nodes (domain_id, public_key)
    WHERE removed_at IS NULL AND public_key IS NOT NULL;

-- wrapped_key serves a request that is repeated after a lost reply, and is erased at the key's first use.
CREATE TABLE plexsphere.node_secret_key (
    key_hash         bytea PRIMARY KEY CHECK (octet_length(key_hash) = 32),
    node_id          uuid NOT NULL REFERENCES plexsphere.nodes (id) ON DELETE RESTRICT,
    domain_id        uuid NOT NULL,
    wrapped_key      bytea CHECK (length(wrapped_key) BETWEEN 60 AND 4096),
    wrap_key_version integer,
    issued_at        timestamptz NOT NULL DEFAULT now(),
    first_used_at    timestamptz,
    CHECK ((wrapped_key IS NULL) = (wrap_key_version IS NULL)),
    FOREIGN KEY (domain_id, wrap_key_version)
        REFERENCES plexsphere.domain_nsk_wrap_key (domain_id, version) ON DELETE RESTRICT
);
CREATE INDEX node_secret_key_node_idx ON plexsphere.node_secret_key (node_id);

-- drawn counts the addresses taken from the range so far. Released ones are used once it is spent.
CREATE TABLE plexsphere.address_pool (
    domain_id uuid PRIMARY KEY REFERENCES plexsphere.domains (id) ON DELETE RESTRICT,
    drawn     bigint NOT NULL CHECK (drawn >= 0)
);

CREATE TABLE plexsphere.released_address (
    domain_id   uuid NOT NULL REFERENCES plexsphere.domains (id) ON DELETE RESTRICT,
    mesh_ip     inet NOT NULL,
    released_at timestamptz NOT NULL,
    PRIMARY KEY (domain_id, mesh_ip)
);
CREATE INDEX released_address_oldest_idx ON plexsphere.released_address (domain_id, released_at);

-- One narrow row per Node with spare room on its page, since every heartbeat rewrites it.
CREATE TABLE plexsphere.node_presence (
    node_id           uuid PRIMARY KEY REFERENCES plexsphere.nodes (id) ON DELETE RESTRICT,
    last_heartbeat_at timestamptz,
    instance          uuid,
    previous_instance uuid,
    conflict_at       timestamptz
) WITH (fillfactor = 50);

CREATE TABLE plexsphere.node_drift (
    node_id uuid PRIMARY KEY REFERENCES plexsphere.nodes (id) ON DELETE RESTRICT,
    report  json NOT NULL
);

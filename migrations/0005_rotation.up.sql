-- Rotation of every key, and the nodes' secrets.
ALTER TABLE plexsphere.domains
    ADD max_key_age_seconds integer NOT NULL DEFAULT 0 CHECK (max_key_age_seconds >= 0);

ALTER TABLE plexsphere.nodes
    ADD key_issued_at timestamptz NOT NULL DEFAULT now(),
    ADD nsk_rotation_requested_at timestamptz;
UPDATE plexsphere.nodes SET key_issued_at = created_at;
CREATE INDEX nodes_key_age_idx ON plexsphere.nodes (domain_id, key_issued_at)
    WHERE removed_at IS NULL AND key_issued_at IS NOT NULL;

-- kid and wrap_key_version are the receipt. They stay as they are when the PSK is re-wrapped.
CREATE TABLE plexsphere.peer_key_rotation (
    id                  uuid PRIMARY KEY,
    domain_id           uuid NOT NULL REFERENCES plexsphere.domains (id) ON DELETE RESTRICT,
    node_id             uuid NOT NULL REFERENCES plexsphere.nodes (id) ON DELETE RESTRICT,
    peer_id             uuid NOT NULL REFERENCES plexsphere.peer (id) ON DELETE RESTRICT,
    state               text NOT NULL CHECK (state IN ('pending', 'completed', 'superseded')),
    requested_at        timestamptz NOT NULL DEFAULT now(),
    previous_public_key bytea CHECK (previous_public_key IS NULL OR octet_length(previous_public_key) = 32),
    new_public_key      bytea CHECK (new_public_key IS NULL OR octet_length(new_public_key) = 32),
    completed_at        timestamptz,
    kid                 text,
    wrap_key_version    integer,
    CONSTRAINT peer_key_rotation_completed_after_requested CHECK (completed_at IS NULL OR completed_at >= requested_at)
);
CREATE UNIQUE INDEX peer_key_rotation_pending_uq ON plexsphere.peer_key_rotation (node_id) WHERE state = 'pending';
CREATE INDEX peer_key_rotation_history_idx ON plexsphere.peer_key_rotation (node_id, requested_at);

ALTER TABLE plexsphere.node_secret_key ADD retired_at timestamptz;
CREATE UNIQUE INDEX node_secret_key_unused_uq ON plexsphere.node_secret_key (node_id) WHERE wrapped_key IS NOT NULL;

-- A key without a seed is in an HSM. last_event_id is the event that announces its successor.
ALTER TABLE plexsphere.domain_signing_key
    ALTER wrapped_seed DROP NOT NULL,
    ALTER wrap_key_version DROP NOT NULL,
    ADD CHECK ((wrapped_seed IS NULL) = (wrap_key_version IS NULL)),
    ADD FOREIGN KEY (domain_id) REFERENCES plexsphere.domains (id) ON DELETE RESTRICT,
    ADD generation bigint GENERATED ALWAYS AS IDENTITY,
    ADD last_event_id uuid,
    ADD transition_expires timestamptz;
CREATE INDEX domain_signing_key_history_idx ON plexsphere.domain_signing_key (domain_id, generation);
CREATE INDEX outbox_signing_key_idx ON plexsphere.outbox (event_id) WHERE event_type = 'signing_key_rotated';

-- A removed secret keeps its row without a value, so that its version never goes back under a node's cache.
CREATE TABLE plexsphere.node_secret (
    node_id          uuid NOT NULL REFERENCES plexsphere.nodes (id) ON DELETE RESTRICT,
    name             text COLLATE "C" NOT NULL,
    domain_id        uuid NOT NULL,
    version          integer NOT NULL CHECK (version >= 1),
    wrapped_value    bytea CHECK (length(wrapped_value) >= 28),
    wrap_key_version integer,
    updated_at       timestamptz NOT NULL,
    PRIMARY KEY (node_id, name),
    CHECK ((wrapped_value IS NULL) = (wrap_key_version IS NULL)),
    FOREIGN KEY (domain_id, wrap_key_version)
        REFERENCES plexsphere.domain_nsk_wrap_key (domain_id, version) ON DELETE RESTRICT
);
CREATE INDEX node_secret_wrap_key_idx ON plexsphere.node_secret (domain_id, wrap_key_version)
    WHERE wrap_key_version IS NOT NULL;
CREATE INDEX node_secret_key_wrap_key_idx ON plexsphere.node_secret_key (domain_id, wrap_key_version)
    WHERE wrap_key_version IS NOT NULL;

-- One row for each wrapped value that is still needed. Retired PSKs are evidence, and stay under their own key.
CREATE VIEW plexsphere.wrapped_value AS
    SELECT domain_id, wrap_key_version FROM plexsphere.psk WHERE retired_at IS NULL
    UNION ALL SELECT domain_id, wrap_key_version FROM plexsphere.node_secret_key WHERE wrap_key_version IS NOT NULL
    UNION ALL SELECT domain_id, wrap_key_version FROM plexsphere.domain_signing_key WHERE wrap_key_version IS NOT NULL
    UNION ALL SELECT domain_id, wrap_key_version FROM plexsphere.node_secret WHERE wrap_key_version IS NOT NULL;

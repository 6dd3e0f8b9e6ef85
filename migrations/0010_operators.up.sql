-- Named operator tokens, the console's sessions, and the paths that it draws.
--
-- seal and session_hash are keyed by the server's own operator token, which is in no table.
CREATE TABLE plexsphere.operator_token (
    id         uuid PRIMARY KEY,
    name       text NOT NULL,
    role       text NOT NULL CHECK (role IN ('admin', 'read-only')),
    token_hash bytea NOT NULL UNIQUE CHECK (octet_length(token_hash) = 32),
    seal       bytea NOT NULL CHECK (octet_length(seal) = 32),
    created_at timestamptz NOT NULL,
    revoked_at timestamptz
);
CREATE UNIQUE INDEX operator_token_live_name_uq ON plexsphere.operator_token (name) WHERE revoked_at IS NULL;

CREATE TABLE plexsphere.console_session (
    session_hash bytea PRIMARY KEY CHECK (octet_length(session_hash) = 32),
    expires_at   timestamptz NOT NULL
);

CREATE TABLE plexsphere.node_paths (
    node_id uuid PRIMARY KEY REFERENCES plexsphere.nodes (id) ON DELETE RESTRICT,
    report  jsonb NOT NULL
);

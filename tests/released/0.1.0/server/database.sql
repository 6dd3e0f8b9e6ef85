--
-- PostgreSQL database dump
--


-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

--
-- Name: plexsphere; Type: SCHEMA; Schema: -; Owner: -
--

CREATE SCHEMA plexsphere;


--
-- Name: announce_events(); Type: FUNCTION; Schema: plexsphere; Owner: -
--

CREATE FUNCTION plexsphere.announce_events() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    NOTIFY keymesh_outbox;
    RETURN NULL;
END
$$;


--
-- Name: log_continues(uuid, bigint, uuid); Type: FUNCTION; Schema: plexsphere; Owner: -
--

CREATE FUNCTION plexsphere.log_continues(target uuid, after_sequence bigint, after_event uuid) RETURNS boolean
    LANGUAGE sql STABLE
    AS $$
    SELECT EXISTS (
        SELECT FROM plexsphere.outbox WHERE domain_id = target AND sequence = after_sequence AND event_id = after_event
    ) OR EXISTS (
        SELECT FROM plexsphere.event_log
        WHERE domain_id = target AND tail_sequence = after_sequence AND tail_event_id IS NOT DISTINCT FROM after_event
    )
$$;


SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: event_log; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.event_log (
    domain_id uuid NOT NULL,
    head_sequence bigint DEFAULT 0 NOT NULL,
    head_event_id uuid,
    tail_sequence bigint DEFAULT 0 NOT NULL,
    tail_event_id uuid
);


--
-- Name: number_events(uuid); Type: FUNCTION; Schema: plexsphere; Owner: -
--

CREATE FUNCTION plexsphere.number_events(target uuid) RETURNS SETOF plexsphere.event_log
    LANGUAGE plpgsql
    AS $$
DECLARE
    head bigint;
BEGIN
    IF EXISTS (SELECT FROM plexsphere.outbox WHERE domain_id = target AND sequence IS NULL) THEN
        SELECT head_sequence INTO STRICT head FROM plexsphere.event_log WHERE domain_id = target FOR UPDATE;
        WITH pending AS (
            SELECT id, head + row_number() OVER (ORDER BY id) AS sequence
            FROM plexsphere.outbox WHERE domain_id = target AND sequence IS NULL
        ), numbered AS (
            UPDATE plexsphere.outbox SET sequence = pending.sequence FROM pending WHERE outbox.id = pending.id
            RETURNING outbox.sequence, outbox.event_id
        )
        UPDATE plexsphere.event_log SET head_sequence = newest.sequence, head_event_id = newest.event_id
        FROM (SELECT * FROM numbered ORDER BY sequence DESC LIMIT 1) AS newest
        WHERE domain_id = target;
    END IF;
    RETURN QUERY SELECT * FROM plexsphere.event_log WHERE domain_id = target;
END
$$;


--
-- Name: peer_set_updated_at(); Type: FUNCTION; Schema: plexsphere; Owner: -
--

CREATE FUNCTION plexsphere.peer_set_updated_at() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    NEW.updated_at := now();
    RETURN NEW;
END
$$;


--
-- Name: prune_events(uuid, timestamp with time zone, integer); Type: FUNCTION; Schema: plexsphere; Owner: -
--

CREATE FUNCTION plexsphere.prune_events(target uuid, cutoff timestamp with time zone, batch integer) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
DECLARE
    bounds plexsphere.event_log;
    boundary bigint;
BEGIN
    SELECT * INTO STRICT bounds FROM plexsphere.event_log WHERE domain_id = target FOR UPDATE;
    boundary := least(bounds.head_sequence, bounds.tail_sequence + batch);
    SELECT coalesce(min(sequence) - 1, boundary) INTO boundary FROM plexsphere.outbox
    WHERE domain_id = target AND sequence <= boundary AND occurred_at >= cutoff;

    UPDATE plexsphere.event_log SET tail_sequence = outbox.sequence, tail_event_id = outbox.event_id
    FROM plexsphere.outbox WHERE event_log.domain_id = target AND outbox.domain_id = target AND outbox.sequence = boundary;
    DELETE FROM plexsphere.outbox WHERE domain_id = target AND sequence <= boundary;
    RETURN boundary - bounds.tail_sequence;
END
$$;


--
-- Name: refuse_change(); Type: FUNCTION; Schema: plexsphere; Owner: -
--

CREATE FUNCTION plexsphere.refuse_change() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    RAISE feature_not_supported USING MESSAGE = format('%s is append-only', TG_TABLE_NAME);
END
$$;


--
-- Name: address_pool; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.address_pool (
    domain_id uuid NOT NULL,
    drawn bigint NOT NULL,
    CONSTRAINT address_pool_drawn_check CHECK ((drawn >= 0))
);


--
-- Name: audit_checkpoint; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.audit_checkpoint (
    domain_id uuid NOT NULL,
    "position" bigint NOT NULL,
    hash bytea NOT NULL,
    public_key bytea NOT NULL,
    signature bytea NOT NULL,
    CONSTRAINT audit_checkpoint_hash_check CHECK ((octet_length(hash) = 32)),
    CONSTRAINT audit_checkpoint_position_check CHECK (("position" >= 1)),
    CONSTRAINT audit_checkpoint_public_key_check CHECK ((octet_length(public_key) = 32)),
    CONSTRAINT audit_checkpoint_signature_check CHECK ((octet_length(signature) = 64))
);


--
-- Name: audit_entry; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.audit_entry (
    id bigint NOT NULL,
    occurred_at timestamp with time zone NOT NULL,
    domain_id uuid NOT NULL,
    actor text NOT NULL,
    action text NOT NULL,
    subject text NOT NULL,
    outcome text NOT NULL,
    detail json NOT NULL,
    "position" bigint,
    hash bytea,
    CONSTRAINT audit_entry_check CHECK ((("position" IS NULL) = (hash IS NULL))),
    CONSTRAINT audit_entry_hash_check CHECK ((octet_length(hash) = 32)),
    CONSTRAINT audit_entry_position_check CHECK (("position" >= 1))
);


--
-- Name: audit_entry_id_seq; Type: SEQUENCE; Schema: plexsphere; Owner: -
--

ALTER TABLE plexsphere.audit_entry ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME plexsphere.audit_entry_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: bootstrap_token; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.bootstrap_token (
    id uuid NOT NULL,
    domain_id uuid NOT NULL,
    token_hash bytea NOT NULL,
    kind text NOT NULL,
    uses integer NOT NULL,
    used integer NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    expires_at timestamp with time zone NOT NULL,
    revoked_at timestamp with time zone,
    tier smallint DEFAULT 3 NOT NULL,
    permissions smallint DEFAULT 3 NOT NULL,
    CONSTRAINT bootstrap_token_check CHECK (((used >= 0) AND (used <= uses))),
    CONSTRAINT bootstrap_token_kind_check CHECK ((kind = ANY (ARRAY['node'::text, 'bridge'::text]))),
    CONSTRAINT bootstrap_token_permissions_check CHECK (((permissions >= 0) AND (permissions <= 255))),
    CONSTRAINT bootstrap_token_tier_check CHECK (((tier >= 0) AND (tier <= 3))),
    CONSTRAINT bootstrap_token_token_hash_check CHECK ((octet_length(token_hash) = 32)),
    CONSTRAINT bootstrap_token_uses_check CHECK ((uses >= 1))
);


--
-- Name: console_session; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.console_session (
    session_hash bytea NOT NULL,
    expires_at timestamp with time zone NOT NULL,
    CONSTRAINT console_session_session_hash_check CHECK ((octet_length(session_hash) = 32))
);


--
-- Name: domain_authority; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.domain_authority (
    domain_id uuid NOT NULL,
    public_key bytea NOT NULL,
    is_offline boolean NOT NULL,
    CONSTRAINT domain_authority_public_key_check CHECK ((octet_length(public_key) = 32))
);


--
-- Name: domain_nsk_wrap_key; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.domain_nsk_wrap_key (
    domain_id uuid NOT NULL,
    version integer NOT NULL,
    kid text NOT NULL,
    key_handle bytea NOT NULL,
    state text NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    retired_at timestamp with time zone,
    CONSTRAINT domain_nsk_wrap_key_check CHECK (((state = 'retired'::text) = (retired_at IS NOT NULL))),
    CONSTRAINT domain_nsk_wrap_key_kid_check CHECK ((kid ~ '^[A-Za-z0-9._:-]+$'::text)),
    CONSTRAINT domain_nsk_wrap_key_state_check CHECK ((state = ANY (ARRAY['active'::text, 'retired'::text]))),
    CONSTRAINT domain_nsk_wrap_key_version_check CHECK ((version >= 1))
);


--
-- Name: domain_secret; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.domain_secret (
    domain_id uuid NOT NULL,
    name text NOT NULL,
    wrapped_value bytea NOT NULL,
    wrap_key_version integer NOT NULL,
    CONSTRAINT domain_secret_wrapped_value_check CHECK (((length(wrapped_value) >= 60) AND (length(wrapped_value) <= 4096)))
);


--
-- Name: domain_signing_key; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.domain_signing_key (
    domain_id uuid NOT NULL,
    public_key bytea NOT NULL,
    wrapped_seed bytea,
    wrap_key_version integer,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    retired_at timestamp with time zone,
    generation bigint NOT NULL,
    last_event_id uuid,
    transition_expires timestamp with time zone,
    CONSTRAINT domain_signing_key_check CHECK (((wrapped_seed IS NULL) = (wrap_key_version IS NULL))),
    CONSTRAINT domain_signing_key_public_key_check CHECK ((octet_length(public_key) = 32)),
    CONSTRAINT domain_signing_key_wrapped_seed_check CHECK (((length(wrapped_seed) >= 60) AND (length(wrapped_seed) <= 4096)))
);


--
-- Name: domain_signing_key_generation_seq; Type: SEQUENCE; Schema: plexsphere; Owner: -
--

ALTER TABLE plexsphere.domain_signing_key ALTER COLUMN generation ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME plexsphere.domain_signing_key_generation_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: domains; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.domains (
    id uuid NOT NULL,
    name text NOT NULL,
    mesh_cidr cidr NOT NULL,
    endpoint_ttl_seconds integer NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    max_key_age_seconds integer DEFAULT 0 NOT NULL,
    CONSTRAINT domains_endpoint_ttl_seconds_check CHECK (((endpoint_ttl_seconds >= 2) AND (endpoint_ttl_seconds <= 86400))),
    CONSTRAINT domains_max_key_age_seconds_check CHECK ((max_key_age_seconds >= 0))
);


--
-- Name: enrollment; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.enrollment (
    node_id uuid NOT NULL,
    domain_id uuid NOT NULL,
    device_key bytea NOT NULL,
    requested_at timestamp with time zone NOT NULL,
    certificate bytea,
    issuer_certificates bytea[] DEFAULT '{}'::bytea[] NOT NULL,
    key_statement bytea,
    CONSTRAINT enrollment_device_key_check CHECK ((octet_length(device_key) = 32))
);


--
-- Name: node_drift; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.node_drift (
    node_id uuid NOT NULL,
    report json NOT NULL
);


--
-- Name: node_paths; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.node_paths (
    node_id uuid NOT NULL,
    report jsonb NOT NULL
);


--
-- Name: node_presence; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.node_presence (
    node_id uuid NOT NULL,
    last_heartbeat_at timestamp with time zone,
    instance uuid,
    previous_instance uuid,
    conflict_at timestamp with time zone
)
WITH (fillfactor='50');


--
-- Name: node_secret; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.node_secret (
    node_id uuid NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    domain_id uuid NOT NULL,
    version integer NOT NULL,
    wrapped_value bytea,
    wrap_key_version integer,
    updated_at timestamp with time zone NOT NULL,
    CONSTRAINT node_secret_check CHECK (((wrapped_value IS NULL) = (wrap_key_version IS NULL))),
    CONSTRAINT node_secret_version_check CHECK ((version >= 1)),
    CONSTRAINT node_secret_wrapped_value_check CHECK ((length(wrapped_value) >= 28))
);


--
-- Name: node_secret_key; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.node_secret_key (
    key_hash bytea NOT NULL,
    node_id uuid NOT NULL,
    domain_id uuid NOT NULL,
    wrapped_key bytea,
    wrap_key_version integer,
    issued_at timestamp with time zone DEFAULT now() NOT NULL,
    first_used_at timestamp with time zone,
    retired_at timestamp with time zone,
    CONSTRAINT node_secret_key_check CHECK (((wrapped_key IS NULL) = (wrap_key_version IS NULL))),
    CONSTRAINT node_secret_key_key_hash_check CHECK ((octet_length(key_hash) = 32)),
    CONSTRAINT node_secret_key_wrapped_key_check CHECK (((length(wrapped_key) >= 60) AND (length(wrapped_key) <= 4096)))
);


--
-- Name: nodes; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.nodes (
    id uuid NOT NULL,
    domain_id uuid NOT NULL,
    hostname text NOT NULL,
    mesh_ip inet NOT NULL,
    public_key bytea NOT NULL,
    kind text NOT NULL,
    metadata json DEFAULT '{}'::json NOT NULL,
    token_id uuid NOT NULL,
    nonce_hash bytea,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    removed_at timestamp with time zone,
    key_issued_at timestamp with time zone DEFAULT now() NOT NULL,
    nsk_rotation_requested_at timestamp with time zone,
    gateway_identity bytea,
    gateway_port integer,
    CONSTRAINT nodes_check CHECK (((gateway_identity IS NULL) = (gateway_port IS NULL))),
    CONSTRAINT nodes_gateway_identity_check CHECK ((octet_length(gateway_identity) = 32)),
    CONSTRAINT nodes_gateway_port_check CHECK (((gateway_port >= 1) AND (gateway_port <= 65535))),
    CONSTRAINT nodes_hostname_check CHECK (((hostname ~ '^[a-z0-9]([a-z0-9-]*[a-z0-9])?$'::text) AND (length(hostname) <= 63))),
    CONSTRAINT nodes_kind_check CHECK ((kind = ANY (ARRAY['node'::text, 'bridge'::text]))),
    CONSTRAINT nodes_nonce_hash_check CHECK ((octet_length(nonce_hash) = 32)),
    CONSTRAINT nodes_public_key_check CHECK ((octet_length(public_key) = 32))
);


--
-- Name: operator_token; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.operator_token (
    id uuid NOT NULL,
    name text NOT NULL,
    role text NOT NULL,
    token_hash bytea NOT NULL,
    seal bytea NOT NULL,
    created_at timestamp with time zone NOT NULL,
    revoked_at timestamp with time zone,
    CONSTRAINT operator_token_role_check CHECK ((role = ANY (ARRAY['admin'::text, 'read-only'::text]))),
    CONSTRAINT operator_token_seal_check CHECK ((octet_length(seal) = 32)),
    CONSTRAINT operator_token_token_hash_check CHECK ((octet_length(token_hash) = 32))
);


--
-- Name: outbox; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.outbox (
    id bigint NOT NULL,
    domain_id uuid NOT NULL,
    sequence bigint,
    event_id uuid NOT NULL,
    event_type text NOT NULL,
    aggregate_id uuid NOT NULL,
    node_id uuid,
    occurred_at timestamp with time zone NOT NULL,
    payload json NOT NULL
);


--
-- Name: outbox_id_seq; Type: SEQUENCE; Schema: plexsphere; Owner: -
--

ALTER TABLE plexsphere.outbox ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME plexsphere.outbox_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: peer; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.peer (
    id uuid NOT NULL,
    domain_id uuid NOT NULL,
    node_id uuid NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    updated_at timestamp with time zone DEFAULT now() NOT NULL,
    deregistered_at timestamp with time zone,
    last_endpoint inet,
    last_endpoint_port integer,
    last_endpoint_reported_at timestamp with time zone,
    last_endpoint_stale_at timestamp with time zone,
    endpoint_changes_repaid_at timestamp with time zone,
    candidates text[] DEFAULT '{}'::text[] NOT NULL,
    CONSTRAINT peer_deregistered_after_created CHECK (((deregistered_at IS NULL) OR (deregistered_at >= created_at))),
    CONSTRAINT peer_last_endpoint_port_check CHECK (((last_endpoint_port IS NULL) OR ((last_endpoint_port >= 1) AND (last_endpoint_port <= 65535))))
);


--
-- Name: peer_key_rotation; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.peer_key_rotation (
    id uuid NOT NULL,
    domain_id uuid NOT NULL,
    node_id uuid NOT NULL,
    peer_id uuid NOT NULL,
    state text NOT NULL,
    requested_at timestamp with time zone DEFAULT now() NOT NULL,
    previous_public_key bytea,
    new_public_key bytea,
    completed_at timestamp with time zone,
    kid text,
    wrap_key_version integer,
    CONSTRAINT peer_key_rotation_completed_after_requested CHECK (((completed_at IS NULL) OR (completed_at >= requested_at))),
    CONSTRAINT peer_key_rotation_new_public_key_check CHECK (((new_public_key IS NULL) OR (octet_length(new_public_key) = 32))),
    CONSTRAINT peer_key_rotation_previous_public_key_check CHECK (((previous_public_key IS NULL) OR (octet_length(previous_public_key) = 32))),
    CONSTRAINT peer_key_rotation_state_check CHECK ((state = ANY (ARRAY['pending'::text, 'completed'::text, 'superseded'::text])))
);


--
-- Name: peer_relay_assignment; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.peer_relay_assignment (
    id uuid NOT NULL,
    domain_id uuid NOT NULL,
    peer_id uuid NOT NULL,
    bridge_node_id uuid NOT NULL,
    fallback_endpoint inet NOT NULL,
    fallback_endpoint_port integer NOT NULL,
    assigned_at timestamp with time zone DEFAULT now() NOT NULL,
    retired_at timestamp with time zone,
    CONSTRAINT peer_relay_assignment_fallback_endpoint_port_check CHECK (((fallback_endpoint_port >= 1) AND (fallback_endpoint_port <= 65535))),
    CONSTRAINT peer_relay_assignment_retired_after_assigned CHECK (((retired_at IS NULL) OR (retired_at >= assigned_at)))
);


--
-- Name: psk; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.psk (
    id uuid DEFAULT gen_random_uuid() NOT NULL,
    peer_id uuid NOT NULL,
    domain_id uuid NOT NULL,
    kid text NOT NULL,
    wrapped_psk bytea NOT NULL,
    wrap_key_version integer NOT NULL,
    issued_at timestamp with time zone DEFAULT now() NOT NULL,
    retired_at timestamp with time zone,
    CONSTRAINT psk_kid_check CHECK ((kid ~ '^[A-Za-z0-9._:-]+$'::text)),
    CONSTRAINT psk_retired_after_issued CHECK (((retired_at IS NULL) OR (retired_at >= issued_at))),
    CONSTRAINT psk_wrap_key_version_check CHECK ((wrap_key_version >= 1)),
    CONSTRAINT psk_wrapped_psk_check CHECK (((length(wrapped_psk) >= 28) AND (length(wrapped_psk) <= 4096)))
);


--
-- Name: recovery_blob; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.recovery_blob (
    domain_id uuid NOT NULL,
    identity bytea NOT NULL,
    peer_id_hash text NOT NULL,
    blob jsonb NOT NULL
);


--
-- Name: recovery_identity; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.recovery_identity (
    domain_id uuid NOT NULL,
    identity bytea NOT NULL,
    depositor_id uuid NOT NULL,
    stored_at timestamp with time zone NOT NULL,
    orphaned_since timestamp with time zone,
    CONSTRAINT recovery_identity_identity_check CHECK ((octet_length(identity) = 32))
);


--
-- Name: released_address; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.released_address (
    domain_id uuid NOT NULL,
    mesh_ip inet NOT NULL,
    released_at timestamp with time zone NOT NULL
);


--
-- Name: revocation; Type: TABLE; Schema: plexsphere; Owner: -
--

CREATE TABLE plexsphere.revocation (
    id bigint NOT NULL,
    domain_id uuid NOT NULL,
    device_key bytea NOT NULL,
    revocation bytea NOT NULL,
    issuer_certificates bytea[] NOT NULL,
    CONSTRAINT revocation_device_key_check CHECK ((octet_length(device_key) = 32))
);


--
-- Name: revocation_id_seq; Type: SEQUENCE; Schema: plexsphere; Owner: -
--

ALTER TABLE plexsphere.revocation ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME plexsphere.revocation_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: wrapped_value; Type: VIEW; Schema: plexsphere; Owner: -
--

CREATE VIEW plexsphere.wrapped_value AS
 SELECT psk.domain_id,
    psk.wrap_key_version
   FROM plexsphere.psk
  WHERE (psk.retired_at IS NULL)
UNION ALL
 SELECT node_secret_key.domain_id,
    node_secret_key.wrap_key_version
   FROM plexsphere.node_secret_key
  WHERE (node_secret_key.wrap_key_version IS NOT NULL)
UNION ALL
 SELECT domain_signing_key.domain_id,
    domain_signing_key.wrap_key_version
   FROM plexsphere.domain_signing_key
  WHERE (domain_signing_key.wrap_key_version IS NOT NULL)
UNION ALL
 SELECT node_secret.domain_id,
    node_secret.wrap_key_version
   FROM plexsphere.node_secret
  WHERE (node_secret.wrap_key_version IS NOT NULL)
UNION ALL
 SELECT domain_secret.domain_id,
    domain_secret.wrap_key_version
   FROM plexsphere.domain_secret;


--
-- Name: _sqlx_migrations; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public._sqlx_migrations (
    version bigint NOT NULL,
    description text NOT NULL,
    installed_on timestamp with time zone DEFAULT now() NOT NULL,
    success boolean NOT NULL,
    checksum bytea NOT NULL,
    execution_time bigint NOT NULL
);


--
-- Data for Name: address_pool; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.address_pool (domain_id, drawn) FROM stdin;
01a291dc-6c26-74a1-a345-098849d1da6e	3
\.


--
-- Data for Name: audit_checkpoint; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.audit_checkpoint (domain_id, "position", hash, public_key, signature) FROM stdin;
01a291dc-6c26-74a1-a345-098849d1da6e	1	\\xab29a72a3bd0b659fd8a92f33b04d93b4321fc3cab84378e048004678939af4f	\\xa1fa0ca9ee2be88cca6c1793c0ddfb7086bd960965856f857021e77fac53f226	\\x476f8942b1337c211f1ad85da821850fcb9f3d088d25a14fea1755cbb5358395d0b34f847ac192b669cf7177277d3205a89699d439ef64786c9d3aa77a5b0408
01a291dc-6c26-74a1-a345-098849d1da6e	25	\\xba9c8425731cbedf2a16cfd711d71f7837c5032a8850363e229dccce269cd5ff	\\xa1fa0ca9ee2be88cca6c1793c0ddfb7086bd960965856f857021e77fac53f226	\\x6dcc19c896e4449a95b07d4b5dffa16f3f070adcec6553b8b1b851b091b1002631501b4484368861e081e469bf0d23489e953085ec76c773c700fe72579d8007
01a291dc-6c26-74a1-a345-098849d1da6e	28	\\x34e4406ee41d74197fed1e12610824fd4a6be244ed24c7b514a621f1707b62c4	\\x3f6c3ca84e8eed360149ce3b6e69345ddba7b2ed9580870e3bd2c325c3d4beb9	\\x3aad15027edd09b4b00e0f00e01f7f8be14936cd4c00f6307bbf2424ecffdf3ec763c19d8693166979e6e48b227d218dfad68b6dc63bdeec3273064dfce2fb03
01a291dc-6c26-74a1-a345-098849d1da6e	29	\\x9b743593f47dd6a0ba30d373e99c5f0ad2d3ab362c0bbce91b3704da16554d8e	\\x3f6c3ca84e8eed360149ce3b6e69345ddba7b2ed9580870e3bd2c325c3d4beb9	\\xa63e025df23ff98facae22ef0900dc65897778f47cb45151b116e599d9b0f6a25b58be4557e8089858abe0c9dfbdd97a8de3cce2b5d9be88f4f366809af4590a
\.


--
-- Data for Name: audit_entry; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.audit_entry (id, occurred_at, domain_id, actor, action, subject, outcome, detail, "position", hash) FROM stdin;
1	2026-12-20 05:11:11.666633+00	01a291dc-6c26-74a1-a345-098849d1da6e	server	domain.create	domain:01a291dc-6c26-74a1-a345-098849d1da6e	success	{"authority":"c6400d5f622a9e51b0487cc0081f700cb6d97838370fb5c86c8d3e467abb238d","endpoint_ttl_seconds":"300","max_key_age_seconds":"0","mesh_cidr":"10.100.0.0/16","name":"default"}	1	\\xab29a72a3bd0b659fd8a92f33b04d93b4321fc3cab84378e048004678939af4f
2	2026-12-20 05:11:11.844829+00	01a291dc-6c26-74a1-a345-098849d1da6e	operator	token.create	token:01a291dc-6ce4-7b4d-a7c2-23ac78dcb804	success	{"expires_at":"2026-12-20T06:11:11.844829Z","kind":"node","permissions":"relay,emergency","tier":"edge","uses":"1"}	2	\\xbf55a0c1076d6dbb338d1869d4d5ac9e202adbf40ae25d4bbe9ed6c94b42625b
3	2026-12-20 05:11:11.971174+00	01a291dc-6c26-74a1-a345-098849d1da6e	token:01a291dc-6ce4-7b4d-a7c2-23ac78dcb804	node.register	node:01a291dc-6d63-7c01-9e6c-3fcecad27e7d	success	{"hostname":"gateway","mesh_ip":"10.100.0.1","public_key":"HkkORI6MjclglAwbZt7h71D7RwZAc5LEG+C2KKLH8AE="}	3	\\x28bcfce72b4a70d3631ef46181b4536f0f488da51436fafc84e838c9c65735c1
4	2026-12-20 05:11:11.975859+00	01a291dc-6c26-74a1-a345-098849d1da6e	token:01a291dc-6ce4-7b4d-a7c2-23ac78dcb804	peer.register	node:01a291dc-6d63-7c01-9e6c-3fcecad27e7d	success	{"peer_id":"01a291dc-6d67-7507-8efe-580605d93045"}	4	\\xa20c8ed1800fb5c4a190010ef1fa34560ecea2d9d671e4dc9a4b624d6dc9fdfe
29	2026-12-20 05:11:13.802808+00	01a291dc-6c26-74a1-a345-098849d1da6e	operator	operator.create	operator-token:01a291dc-748a-7a3e-98ae-a4cee7d084c0	success	{"name":"auditor","role":"read-only"}	29	\\x9b743593f47dd6a0ba30d373e99c5f0ad2d3ab362c0bbce91b3704da16554d8e
5	2026-12-20 05:11:11.975859+00	01a291dc-6c26-74a1-a345-098849d1da6e	token:01a291dc-6ce4-7b4d-a7c2-23ac78dcb804	psk.assign	node:01a291dc-6d63-7c01-9e6c-3fcecad27e7d	success	{"kid":"psk-software-v1","peer_id":"01a291dc-6d67-7507-8efe-580605d93045","wrap_key_version":"1"}	5	\\x82a64710c39b2100adec5151d093f89924bf68b5b25a242b262f229c591a6a14
6	2026-12-20 05:11:12.020551+00	01a291dc-6c26-74a1-a345-098849d1da6e	node:01a291dc-6d63-7c01-9e6c-3fcecad27e7d	enrollment.request	node:01a291dc-6d63-7c01-9e6c-3fcecad27e7d	success	{"device_key":"621b7cbb79ee00c0b158260868467cbbe86ffd17e2cc033f775388284c564ac1"}	6	\\xfec48fd79a7a0bd48f8cec1d171e00437f80731bcfe348d220afcf9d4ce94921
7	2026-12-20 05:11:12.022313+00	01a291dc-6c26-74a1-a345-098849d1da6e	server	certificate.issue	node:01a291dc-6d63-7c01-9e6c-3fcecad27e7d	success	{"device_key":"621b7cbb79ee00c0b158260868467cbbe86ffd17e2cc033f775388284c564ac1","expires_at_ms":"1800335472013","issuer":"c6400d5f622a9e51b0487cc0081f700cb6d97838370fb5c86c8d3e467abb238d","permissions":"relay,emergency","tier":"edge"}	7	\\xdd3244f233cf86232bbad4cdee2383b0361913954a1a7ed586d4d2f15fbb45f0
8	2026-12-20 05:11:12.146687+00	01a291dc-6c26-74a1-a345-098849d1da6e	operator	token.create	token:01a291dc-6e12-78a3-9004-fb546a019798	success	{"expires_at":"2026-12-20T06:11:12.146687Z","kind":"node","permissions":"relay,emergency","tier":"edge","uses":"1"}	8	\\x69e544058e5cf75b8021918c54a7dd73cad65afce9500b40bc610128d0b3e55d
9	2026-12-20 05:11:12.240236+00	01a291dc-6c26-74a1-a345-098849d1da6e	token:01a291dc-6e12-78a3-9004-fb546a019798	node.register	node:01a291dc-6e70-77db-8777-ea6f1b807348	success	{"hostname":"node","mesh_ip":"10.100.0.2","public_key":"288WmTmjzWqWKOupDdF9NY03TmkpBJvbsjh+ErV3+C0="}	9	\\x93e03a5ad4b14898d480d79ed2a1f8538d451ce1447c2b2c8c65804de3885dec
10	2026-12-20 05:11:12.243573+00	01a291dc-6c26-74a1-a345-098849d1da6e	token:01a291dc-6e12-78a3-9004-fb546a019798	peer.register	node:01a291dc-6e70-77db-8777-ea6f1b807348	success	{"peer_id":"01a291dc-6e73-7df4-b9d6-6e77257b7ad8"}	10	\\x05c334f8b766623e122d88e986c010ecb12b7ae0285069dbc4e5b1cec4d7470e
11	2026-12-20 05:11:12.243573+00	01a291dc-6c26-74a1-a345-098849d1da6e	token:01a291dc-6e12-78a3-9004-fb546a019798	psk.assign	node:01a291dc-6e70-77db-8777-ea6f1b807348	success	{"kid":"psk-software-v1","peer_id":"01a291dc-6e73-7df4-b9d6-6e77257b7ad8","wrap_key_version":"1"}	11	\\xc2d4f22dfe8613c7c9ffa70ab19eaf471883adc5a957c168d4f6b45fc2ab263c
12	2026-12-20 05:11:12.277653+00	01a291dc-6c26-74a1-a345-098849d1da6e	node:01a291dc-6e70-77db-8777-ea6f1b807348	enrollment.request	node:01a291dc-6e70-77db-8777-ea6f1b807348	success	{"device_key":"66375a9a7a89248a67d52c98828d108440555f8e9020a41b1eb30546fbb895bc"}	12	\\x0417bde78260ffa08cf59490f17f39ab264c9c3e933b449d06230c6b5f8f04f7
13	2026-12-20 05:11:12.280375+00	01a291dc-6c26-74a1-a345-098849d1da6e	server	certificate.issue	node:01a291dc-6e70-77db-8777-ea6f1b807348	success	{"device_key":"66375a9a7a89248a67d52c98828d108440555f8e9020a41b1eb30546fbb895bc","expires_at_ms":"1800335472273","issuer":"c6400d5f622a9e51b0487cc0081f700cb6d97838370fb5c86c8d3e467abb238d","permissions":"relay,emergency","tier":"edge"}	13	\\x95daeb940f11466a14b0fa6e3ad1dd617615a154a7403567338f56ea9a995047
14	2026-12-20 05:11:12.351338+00	01a291dc-6c26-74a1-a345-098849d1da6e	operator	token.create	token:01a291dc-6edf-7160-81c7-3dba1a11ac4c	success	{"expires_at":"2026-12-20T06:11:12.351338Z","kind":"node","permissions":"relay,emergency","tier":"edge","uses":"1"}	14	\\xd2ffbe53e10a796d5d64466fd623319e25d84b8ebb3a477b0dd963acce0e5be2
15	2026-12-20 05:11:12.444067+00	01a291dc-6c26-74a1-a345-098849d1da6e	token:01a291dc-6edf-7160-81c7-3dba1a11ac4c	node.register	node:01a291dc-6f3c-7214-9e69-214e18a4746d	success	{"hostname":"leaver","mesh_ip":"10.100.0.3","public_key":"cUJPBZcw1nMI0CUCrS0UlIDl45DOE0xPpKbSEF9OOXk="}	15	\\x18e1dc2f1a017f22c0c09297c6708080f102a0f39f7319f0a47470bb64cf575d
16	2026-12-20 05:11:12.447299+00	01a291dc-6c26-74a1-a345-098849d1da6e	token:01a291dc-6edf-7160-81c7-3dba1a11ac4c	peer.register	node:01a291dc-6f3c-7214-9e69-214e18a4746d	success	{"peer_id":"01a291dc-6f3f-75c6-966c-decb0798dba4"}	16	\\x452506eecf2d7c5d9254516b9dd9c92824f12b642b109b55f390094ec6877d92
17	2026-12-20 05:11:12.447299+00	01a291dc-6c26-74a1-a345-098849d1da6e	token:01a291dc-6edf-7160-81c7-3dba1a11ac4c	psk.assign	node:01a291dc-6f3c-7214-9e69-214e18a4746d	success	{"kid":"psk-software-v1","peer_id":"01a291dc-6f3f-75c6-966c-decb0798dba4","wrap_key_version":"1"}	17	\\x5eba36add64d8968230fc95b62462319dabbf5f4f18a30b706eaf0cfd7551849
18	2026-12-20 05:11:12.479626+00	01a291dc-6c26-74a1-a345-098849d1da6e	node:01a291dc-6f3c-7214-9e69-214e18a4746d	enrollment.request	node:01a291dc-6f3c-7214-9e69-214e18a4746d	success	{"device_key":"e610c36d7830f24555196beef0c24c31b427f6ab3080f4947031ca3256b75db2"}	18	\\x8d91cea4654484358c8b502d90f4c472392b7d0f5eda4be2ca43d5215179dfaf
19	2026-12-20 05:11:12.480779+00	01a291dc-6c26-74a1-a345-098849d1da6e	server	certificate.issue	node:01a291dc-6f3c-7214-9e69-214e18a4746d	success	{"device_key":"e610c36d7830f24555196beef0c24c31b427f6ab3080f4947031ca3256b75db2","expires_at_ms":"1800335472475","issuer":"c6400d5f622a9e51b0487cc0081f700cb6d97838370fb5c86c8d3e467abb238d","permissions":"relay,emergency","tier":"edge"}	19	\\x73eacd98ab2111150e58a95db3eb6b07f3d90a1dcf765b471ae9bb01edee9eec
20	2026-12-20 05:11:12.551247+00	01a291dc-6c26-74a1-a345-098849d1da6e	node:01a291dc-6f3c-7214-9e69-214e18a4746d	peer.deregister	node:01a291dc-6f3c-7214-9e69-214e18a4746d	success	{"peer_id":"01a291dc-6f3f-75c6-966c-decb0798dba4"}	20	\\x00401164f51e20348546f35ffd61a2e871e483a20e0e6968472b0b3e1698db63
21	2026-12-20 05:11:12.555205+00	01a291dc-6c26-74a1-a345-098849d1da6e	node:01a291dc-6f3c-7214-9e69-214e18a4746d	node.remove	node:01a291dc-6f3c-7214-9e69-214e18a4746d	success	{"hostname":"leaver"}	21	\\x91bf72b7930c9668369b4c3818772bf0617e963c20eb150655bffc7806e9afc5
22	2026-12-20 05:11:12.661248+00	01a291dc-6c26-74a1-a345-098849d1da6e	operator	key_rotation.request	node:01a291dc-6e70-77db-8777-ea6f1b807348	success	{"peer_id":"01a291dc-6e73-7df4-b9d6-6e77257b7ad8","reason":"requested","rotation_id":"01a291dc-7015-7dc3-92ed-fb0c98b9eb8d"}	22	\\xe8eced58ad2cd72f4ba1bb70f52ffd8f00411ca1495c657bf6d1fc2569e28e0e
23	2026-12-20 05:11:12.671995+00	01a291dc-6c26-74a1-a345-098849d1da6e	node:01a291dc-6e70-77db-8777-ea6f1b807348	key_rotation.complete	node:01a291dc-6e70-77db-8777-ea6f1b807348	success	{"peer_id":"01a291dc-6e73-7df4-b9d6-6e77257b7ad8","public_key":"PiJvimQqn0a+0KVhuDG5WWYpnzVR0RbBFcFFbIV94Dg=","rotation_id":"01a291dc-7015-7dc3-92ed-fb0c98b9eb8d"}	23	\\xea802a5215dad4494f372ac20407092c3dcc3b98ec5618ab68fa12199996d170
24	2026-12-20 05:11:12.680209+00	01a291dc-6c26-74a1-a345-098849d1da6e	node:01a291dc-6e70-77db-8777-ea6f1b807348	nsk.issue	node:01a291dc-6e70-77db-8777-ea6f1b807348	success	{}	24	\\xba3090f4fc7cc32130a9979e3cff2d1eaae5e1754f88fa5eabd2e4e5650f05e7
25	2026-12-20 05:11:12.696911+00	01a291dc-6c26-74a1-a345-098849d1da6e	node:01a291dc-6e70-77db-8777-ea6f1b807348	nsk.rotate	node:01a291dc-6e70-77db-8777-ea6f1b807348	success	{}	25	\\xba9c8425731cbedf2a16cfd711d71f7837c5032a8850363e229dccce269cd5ff
26	2026-12-20 05:11:13.544426+00	01a291dc-6c26-74a1-a345-098849d1da6e	operator	secret.set	node:01a291dc-6e70-77db-8777-ea6f1b807348	success	{"key":"greeting","version":"1"}	26	\\x42cd64a8b18f37229aafc6bfad8a9504f95e4b7f6f3052e565d0a62d4ea1b287
27	2026-12-20 05:11:13.619906+00	01a291dc-6c26-74a1-a345-098849d1da6e	operator	wrap_key.rotate	domain:01a291dc-6c26-74a1-a345-098849d1da6e	success	{"kid":"psk-software-v1","version":"2"}	27	\\x7562389b1680b805127129f60cd7ae1b0362cc35f034cb695dcf594918a440e1
28	2026-12-20 05:11:13.715741+00	01a291dc-6c26-74a1-a345-098849d1da6e	operator	signing_key.rotate	domain:01a291dc-6c26-74a1-a345-098849d1da6e	success	{"public_key":"P2w8qE6O7TYBSc47bmk0Xdunsu2VgIcOO9LDJcPUvrk=","transition_expires":"2026-12-20T06:11:13.715741Z"}	28	\\x34e4406ee41d74197fed1e12610824fd4a6be244ed24c7b514a621f1707b62c4
\.


--
-- Data for Name: bootstrap_token; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.bootstrap_token (id, domain_id, token_hash, kind, uses, used, created_at, expires_at, revoked_at, tier, permissions) FROM stdin;
01a291dc-6ce4-7b4d-a7c2-23ac78dcb804	01a291dc-6c26-74a1-a345-098849d1da6e	\\xd30c352fd202a29f756e95366b0e905451a67428a3116fcef0f7325036932e08	node	1	1	2026-12-20 05:11:11.844829+00	2026-12-20 06:11:11.844829+00	\N	3	3
01a291dc-6e12-78a3-9004-fb546a019798	01a291dc-6c26-74a1-a345-098849d1da6e	\\x746ae13554d3e05c99cdd67f828f2878a65f779c6bc86a7f6a87fb40e54050f8	node	1	1	2026-12-20 05:11:12.146687+00	2026-12-20 06:11:12.146687+00	\N	3	3
01a291dc-6edf-7160-81c7-3dba1a11ac4c	01a291dc-6c26-74a1-a345-098849d1da6e	\\x9d8d8af169481faea8beaf1f231f767565db71a4c47f97d269b33b4aba5ab2c9	node	1	1	2026-12-20 05:11:12.351338+00	2026-12-20 06:11:12.351338+00	\N	3	3
\.


--
-- Data for Name: console_session; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.console_session (session_hash, expires_at) FROM stdin;
\.


--
-- Data for Name: domain_authority; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.domain_authority (domain_id, public_key, is_offline) FROM stdin;
01a291dc-6c26-74a1-a345-098849d1da6e	\\xc6400d5f622a9e51b0487cc0081f700cb6d97838370fb5c86c8d3e467abb238d	f
\.


--
-- Data for Name: domain_nsk_wrap_key; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.domain_nsk_wrap_key (domain_id, version, kid, key_handle, state, created_at, retired_at) FROM stdin;
01a291dc-6c26-74a1-a345-098849d1da6e	1	psk-software-v1	\\x7462026557dbc57cb859b43fac1425770bb8be74521ca6d5e449a33b07037d146f4a7b5781c497a62704460b30c029d66d9f9e7ae86fd1a9667ce80b	retired	2026-12-20 05:11:11.65471+00	2026-12-20 05:11:13.619906+00
01a291dc-6c26-74a1-a345-098849d1da6e	2	psk-software-v1	\\x9c64384b4341000308a3754750fbdb22599554f32f250bd8741aa556ab454fb4898bccde717032faa5375149e0a0e2a96296fa23d1489c550e0ba95c	active	2026-12-20 05:11:13.619906+00	\N
\.


--
-- Data for Name: domain_secret; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.domain_secret (domain_id, name, wrapped_value, wrap_key_version) FROM stdin;
01a291dc-6c26-74a1-a345-098849d1da6e	authority-key	\\xe20e06c79ec4569f57795daee0068ef5daf74a0c8746a406a2f432dff29c1a6b1f53e99a5b1a1d18638846dfe89cf0830c6d0a5a40fc67b314d23b5e	2
01a291dc-6c26-74a1-a345-098849d1da6e	formation-secret	\\x57f058702b5b00d483c76a596c38ed5c5c8ec5bf79f11f6d1dcb4cd3fe5228de5922fe85d4e2b20200e132d19983e124444a6f16cc221088cb1b9bba	2
\.


--
-- Data for Name: domain_signing_key; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.domain_signing_key (domain_id, public_key, wrapped_seed, wrap_key_version, created_at, retired_at, generation, last_event_id, transition_expires) FROM stdin;
01a291dc-6c26-74a1-a345-098849d1da6e	\\xa1fa0ca9ee2be88cca6c1793c0ddfb7086bd960965856f857021e77fac53f226	\\x1da6df827898474c133026a0e0240483cf42d8b45ba1af89c7bf7efad7b217550a60c34edc4c33f05e280711bfbb97a98cd0ba653e12ad9586366ee2	2	2026-12-20 05:11:11.662167+00	2026-12-20 05:11:13.715741+00	1	01a291dc-7433-71dc-84be-b4c0048c1eb6	2026-12-20 06:11:13.715741+00
01a291dc-6c26-74a1-a345-098849d1da6e	\\x3f6c3ca84e8eed360149ce3b6e69345ddba7b2ed9580870e3bd2c325c3d4beb9	\\x7ba1004780410405b5ce19928f0efb3cd996d5f81c99798dc6f8899899d190126656e1dbdfc26d38665cb3c9dce1f11f21752dc35237f2aba6565aaa	2	2026-12-20 05:11:13.716629+00	\N	2	\N	\N
\.


--
-- Data for Name: domains; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.domains (id, name, mesh_cidr, endpoint_ttl_seconds, created_at, max_key_age_seconds) FROM stdin;
01a291dc-6c26-74a1-a345-098849d1da6e	default	10.100.0.0/16	300	2026-12-20 05:11:11.65471+00	0
\.


--
-- Data for Name: enrollment; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.enrollment (node_id, domain_id, device_key, requested_at, certificate, issuer_certificates, key_statement) FROM stdin;
01a291dc-6d63-7c01-9e6c-3fcecad27e7d	01a291dc-6c26-74a1-a345-098849d1da6e	\\x621b7cbb79ee00c0b158260868467cbbe86ffd17e2cc033f775388284c564ac1	2026-12-20 05:11:12.002+00	\\x621b7cbb79ee00c0b158260868467cbbe86ffd17e2cc033f775388284c564ac10764656661756c7407676174657761790303add9d791a20100008d355b2ca3010000c6400d5f622a9e51b0487cc0081f700cb6d97838370fb5c86c8d3e467abb238dc7efa75931cc91acc8ebbfd0cb477e061feaef39747eddf921b2e282d28bfcc37fd7db6bdc4a6566be6d2f5f53e0b8f8c7ce1be0dcadeb3685b5dccb4d447907	{}	\\x0764656661756c740767617465776179040a6400011e490e448e8c8dc960940c1b66dee1ef50fb4706407392c41be0b628a2c7f001786ddc91a201000078f1e8b5a2010000568621ec928289d7dd91ec89765fc0e22ca92635d1a02f4d9c01b917d69261c4bb0f52ee180596834afa497bbf218432925fa8e7f36cf81dc183158f4a9f4f01
01a291dc-6f3c-7214-9e69-214e18a4746d	01a291dc-6c26-74a1-a345-098849d1da6e	\\xe610c36d7830f24555196beef0c24c31b427f6ab3080f4947031ca3256b75db2	2026-12-20 05:11:12.469+00	\\xe610c36d7830f24555196beef0c24c31b427f6ab3080f4947031ca3256b75db20764656661756c74066c656176657203037bdbd791a20100005b375b2ca3010000c6400d5f622a9e51b0487cc0081f700cb6d97838370fb5c86c8d3e467abb238d48ca710371c9c83a39acc9aa063092bce97160ca38d8c94e9e6118a2f3c46a49e9e6bdb5c4494e32842e65f3069a4ba0818e68140f739ff1b4bbcc2cc302300b	{}	\\x0764656661756c74066c6561766572040a64000371424f059730d67308d02502ad2d149480e5e390ce134c4fa4a6d2105f4e3979476fdc91a201000047f3e8b5a2010000559c37cb49d13799a5952e05f3bc2415a6644dccd0fb9c05802cc944cc80bf24f9b37418c145fe1b6975e16b46cf947319c200eeea8dbfeedc5b13e945544007
01a291dc-6e70-77db-8777-ea6f1b807348	01a291dc-6c26-74a1-a345-098849d1da6e	\\x66375a9a7a89248a67d52c98828d108440555f8e9020a41b1eb30546fbb895bc	2026-12-20 05:11:12.265+00	\\x66375a9a7a89248a67d52c98828d108440555f8e9020a41b1eb30546fbb895bc0764656661756c74046e6f64650303b1dad791a201000091365b2ca3010000c6400d5f622a9e51b0487cc0081f700cb6d97838370fb5c86c8d3e467abb238d3f5c6cb1a0bcd7c53ec9e25adf83bab3daadfc1de311e73daa470496858a4797f9de8492202a2650e4d813f7fb7152707a7867d919b256123c2a8c28d7898d0d	{}	\\x0764656661756c74046e6f6465040a6400023e226f8a642a9f46bed0a561b831b95966299f3551d116c115c1456c857de0381b70dc91a20100001bf4e8b5a2010000e7b360e8c89159219f61652c3d75ec993eea3bcfcefdcd5e81f5bab6cea0e588f28313375c76d916799818cda9d532f29b6486107325e4910a03235b67e3820d
\.


--
-- Data for Name: event_log; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.event_log (domain_id, head_sequence, head_event_id, tail_sequence, tail_event_id) FROM stdin;
01a291dc-6c26-74a1-a345-098849d1da6e	18	01a291dc-7433-71dc-84be-b4c0048c1eb6	0	\N
\.


--
-- Data for Name: node_drift; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.node_drift (node_id, report) FROM stdin;
\.


--
-- Data for Name: node_paths; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.node_paths (node_id, report) FROM stdin;
\.


--
-- Data for Name: node_presence; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.node_presence (node_id, last_heartbeat_at, instance, previous_instance, conflict_at) FROM stdin;
01a291dc-6d63-7c01-9e6c-3fcecad27e7d	2026-12-20 05:11:12.101472+00	87d0b9d3-9f65-4423-9b1e-dddd9220579d	\N	\N
01a291dc-6f3c-7214-9e69-214e18a4746d	2026-12-20 05:11:12.497835+00	77ecd5fa-4a53-48c3-9946-01b766958e5a	\N	\N
01a291dc-6e70-77db-8777-ea6f1b807348	2026-12-20 05:11:13.550889+00	d267d95f-d87b-4659-a29f-2417fdcadf35	\N	\N
\.


--
-- Data for Name: node_secret; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.node_secret (node_id, name, domain_id, version, wrapped_value, wrap_key_version, updated_at) FROM stdin;
01a291dc-6e70-77db-8777-ea6f1b807348	greeting	01a291dc-6c26-74a1-a345-098849d1da6e	1	\\x379af2fab5b5dbdb809ed23054dd1d35de9cd19c1809921320ee0d86adff7dbc73	2	2026-12-20 05:11:13.543235+00
\.


--
-- Data for Name: node_secret_key; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.node_secret_key (key_hash, node_id, domain_id, wrapped_key, wrap_key_version, issued_at, first_used_at, retired_at) FROM stdin;
\\xa4a085ef0db986a2c8998bc0e78a80dacee92c75179d77866cb334c3ce49d40e	01a291dc-6d63-7c01-9e6c-3fcecad27e7d	01a291dc-6c26-74a1-a345-098849d1da6e	\N	\N	2026-12-20 05:11:11.971174+00	2026-12-20 05:11:12.001368+00	\N
\\x126f9f07b0c8fe77c9e986aa36159f6a4a814b104de301026fb3a3324e2ae95e	01a291dc-6f3c-7214-9e69-214e18a4746d	01a291dc-6c26-74a1-a345-098849d1da6e	\N	\N	2026-12-20 05:11:12.444067+00	2026-12-20 05:11:12.468024+00	\N
\\xeb1e6a301273c335783e6bd818241c0072f3c7a540fca8e85fdb11c5dc671713	01a291dc-6e70-77db-8777-ea6f1b807348	01a291dc-6c26-74a1-a345-098849d1da6e	\N	\N	2026-12-20 05:11:12.680449+00	2026-12-20 05:11:12.695531+00	\N
\\x1a60101c2c276b3a3ac142bde4959efb6089ca686a18b7a4fa6184bd8ffee6dd	01a291dc-6e70-77db-8777-ea6f1b807348	01a291dc-6c26-74a1-a345-098849d1da6e	\N	\N	2026-12-20 05:11:12.240236+00	2026-12-20 05:11:12.263997+00	2026-12-20 05:11:12.695531+00
\.


--
-- Data for Name: nodes; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.nodes (id, domain_id, hostname, mesh_ip, public_key, kind, metadata, token_id, nonce_hash, created_at, removed_at, key_issued_at, nsk_rotation_requested_at, gateway_identity, gateway_port) FROM stdin;
01a291dc-6d63-7c01-9e6c-3fcecad27e7d	01a291dc-6c26-74a1-a345-098849d1da6e	gateway	10.100.0.1	\\x1e490e448e8c8dc960940c1b66dee1ef50fb4706407392c41be0b628a2c7f001	node	{}	01a291dc-6ce4-7b4d-a7c2-23ac78dcb804	\\x5fb19ccd070b6873b8b9c953e8529252272970e079edb01a87a1289a5aa6e66d	2026-12-20 05:11:11.971174+00	\N	2026-12-20 05:11:11.971174+00	\N	\\x044fd92697d2af57e219940a03756a93863aa0eed0ffc5979f2038bb36c5d61f	8100
01a291dc-6f3c-7214-9e69-214e18a4746d	01a291dc-6c26-74a1-a345-098849d1da6e	leaver	10.100.0.3	\\x71424f059730d67308d02502ad2d149480e5e390ce134c4fa4a6d2105f4e3979	node	{}	01a291dc-6edf-7160-81c7-3dba1a11ac4c	\\x9ec4aede8524202bf2e60223a8ee3be0c5f6cc26bfe66c9ec72282efdadcc50f	2026-12-20 05:11:12.444067+00	2026-12-20 05:11:12.551244+00	2026-12-20 05:11:12.444067+00	\N	\N	\N
01a291dc-6e70-77db-8777-ea6f1b807348	01a291dc-6c26-74a1-a345-098849d1da6e	node	10.100.0.2	\\x3e226f8a642a9f46bed0a561b831b95966299f3551d116c115c1456c857de038	node	{"site":"büro"}	01a291dc-6e12-78a3-9004-fb546a019798	\\x4ad13c435f20cbf876805ef5eee812b738b4d959d13dc2d2cffe2766505dcbfc	2026-12-20 05:11:12.240236+00	\N	2026-12-20 05:11:12.671995+00	\N	\N	\N
\.


--
-- Data for Name: operator_token; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.operator_token (id, name, role, token_hash, seal, created_at, revoked_at) FROM stdin;
01a291dc-748a-7a3e-98ae-a4cee7d084c0	auditor	read-only	\\xb724027be8b7af9023db567185c34aaa861556626d06d2a139c6e8a5f09093ad	\\x6a3711e44bb6d39d85d44810f1d78c1e21bad88ad7bdbc2858d88d674af84a9d	2026-12-20 05:11:13.802749+00	\N
\.


--
-- Data for Name: outbox; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.outbox (id, domain_id, sequence, event_id, event_type, aggregate_id, node_id, occurred_at, payload) FROM stdin;
1	01a291dc-6c26-74a1-a345-098849d1da6e	1	01a291dc-6d67-7a23-b03e-1125d657b327	peer_registered	01a291dc-6d67-7507-8efe-580605d93045	01a291dc-6d63-7c01-9e6c-3fcecad27e7d	2026-12-20 05:11:11.975859+00	{"event_id":"01a291dc-6d67-7a23-b03e-1125d657b327","occurred_at":"2026-12-20T05:11:11.975859Z","peer_id":"01a291dc-6d67-7507-8efe-580605d93045","domain_id":"01a291dc-6c26-74a1-a345-098849d1da6e","node_id":"01a291dc-6d63-7c01-9e6c-3fcecad27e7d"}
2	01a291dc-6c26-74a1-a345-098849d1da6e	2	01a291dc-6d67-767a-b76a-13a5364bbd4d	peer_psk_assigned	01a291dc-6d67-7507-8efe-580605d93045	01a291dc-6d63-7c01-9e6c-3fcecad27e7d	2026-12-20 05:11:11.975859+00	{"event_id":"01a291dc-6d67-767a-b76a-13a5364bbd4d","occurred_at":"2026-12-20T05:11:11.975859Z","peer_id":"01a291dc-6d67-7507-8efe-580605d93045","domain_id":"01a291dc-6c26-74a1-a345-098849d1da6e","node_id":"01a291dc-6d63-7c01-9e6c-3fcecad27e7d","kid":"psk-software-v1","wrap_key_version":1}
3	01a291dc-6c26-74a1-a345-098849d1da6e	3	01a291dc-6d97-78f7-81bc-81f7dc0bbf8d	state_changed	01a291dc-6d63-7c01-9e6c-3fcecad27e7d	01a291dc-6d63-7c01-9e6c-3fcecad27e7d	2026-12-20 05:11:12.023778+00	{"node_id":"01a291dc-6d63-7c01-9e6c-3fcecad27e7d"}
4	01a291dc-6c26-74a1-a345-098849d1da6e	4	01a291dc-6deb-7ea7-903d-f6965c99da05	state_changed	01a291dc-6d63-7c01-9e6c-3fcecad27e7d	01a291dc-6d63-7c01-9e6c-3fcecad27e7d	2026-12-20 05:11:12.107156+00	{"node_id":"01a291dc-6d63-7c01-9e6c-3fcecad27e7d"}
5	01a291dc-6c26-74a1-a345-098849d1da6e	5	01a291dc-6dff-7d6b-9b7e-dc8b22600dda	peer_endpoint_changed	01a291dc-6d67-7507-8efe-580605d93045	01a291dc-6d63-7c01-9e6c-3fcecad27e7d	2026-12-20 05:11:12.127841+00	{"event_id":"01a291dc-6dff-7d6b-9b7e-dc8b22600dda","occurred_at":"2026-12-20T05:11:12.127841Z","peer_id":"01a291dc-6d67-7507-8efe-580605d93045","domain_id":"01a291dc-6c26-74a1-a345-098849d1da6e","node_id":"01a291dc-6d63-7c01-9e6c-3fcecad27e7d","endpoint":"192.0.2.2:51820","endpoint_reported_at":"2026-12-20T05:11:12.12133Z","previous_endpoint":""}
6	01a291dc-6c26-74a1-a345-098849d1da6e	6	01a291dc-6e73-78f1-8ce5-80c048f239a9	peer_registered	01a291dc-6e73-7df4-b9d6-6e77257b7ad8	01a291dc-6e70-77db-8777-ea6f1b807348	2026-12-20 05:11:12.243573+00	{"event_id":"01a291dc-6e73-78f1-8ce5-80c048f239a9","occurred_at":"2026-12-20T05:11:12.243573Z","peer_id":"01a291dc-6e73-7df4-b9d6-6e77257b7ad8","domain_id":"01a291dc-6c26-74a1-a345-098849d1da6e","node_id":"01a291dc-6e70-77db-8777-ea6f1b807348"}
7	01a291dc-6c26-74a1-a345-098849d1da6e	7	01a291dc-6e73-7e48-bbaf-2120e168e7c8	peer_psk_assigned	01a291dc-6e73-7df4-b9d6-6e77257b7ad8	01a291dc-6e70-77db-8777-ea6f1b807348	2026-12-20 05:11:12.243573+00	{"event_id":"01a291dc-6e73-7e48-bbaf-2120e168e7c8","occurred_at":"2026-12-20T05:11:12.243573Z","peer_id":"01a291dc-6e73-7df4-b9d6-6e77257b7ad8","domain_id":"01a291dc-6c26-74a1-a345-098849d1da6e","node_id":"01a291dc-6e70-77db-8777-ea6f1b807348","kid":"psk-software-v1","wrap_key_version":1}
8	01a291dc-6c26-74a1-a345-098849d1da6e	8	01a291dc-6e99-77f3-ae31-f6d358242a55	state_changed	01a291dc-6e70-77db-8777-ea6f1b807348	01a291dc-6e70-77db-8777-ea6f1b807348	2026-12-20 05:11:12.281654+00	{"node_id":"01a291dc-6e70-77db-8777-ea6f1b807348"}
9	01a291dc-6c26-74a1-a345-098849d1da6e	9	01a291dc-6ec3-71b8-af39-bed133f3efde	peer_endpoint_changed	01a291dc-6e73-7df4-b9d6-6e77257b7ad8	01a291dc-6e70-77db-8777-ea6f1b807348	2026-12-20 05:11:12.323375+00	{"event_id":"01a291dc-6ec3-71b8-af39-bed133f3efde","occurred_at":"2026-12-20T05:11:12.323375Z","peer_id":"01a291dc-6e73-7df4-b9d6-6e77257b7ad8","domain_id":"01a291dc-6c26-74a1-a345-098849d1da6e","node_id":"01a291dc-6e70-77db-8777-ea6f1b807348","endpoint":"192.0.2.3:51820","endpoint_reported_at":"2026-12-20T05:11:12.317961Z","previous_endpoint":""}
10	01a291dc-6c26-74a1-a345-098849d1da6e	10	01a291dc-6f3f-74be-886a-85e89faab3c8	peer_registered	01a291dc-6f3f-75c6-966c-decb0798dba4	01a291dc-6f3c-7214-9e69-214e18a4746d	2026-12-20 05:11:12.447299+00	{"event_id":"01a291dc-6f3f-74be-886a-85e89faab3c8","occurred_at":"2026-12-20T05:11:12.447299Z","peer_id":"01a291dc-6f3f-75c6-966c-decb0798dba4","domain_id":"01a291dc-6c26-74a1-a345-098849d1da6e","node_id":"01a291dc-6f3c-7214-9e69-214e18a4746d"}
11	01a291dc-6c26-74a1-a345-098849d1da6e	11	01a291dc-6f3f-7ca6-bbf2-222266261b62	peer_psk_assigned	01a291dc-6f3f-75c6-966c-decb0798dba4	01a291dc-6f3c-7214-9e69-214e18a4746d	2026-12-20 05:11:12.447299+00	{"event_id":"01a291dc-6f3f-7ca6-bbf2-222266261b62","occurred_at":"2026-12-20T05:11:12.447299Z","peer_id":"01a291dc-6f3f-75c6-966c-decb0798dba4","domain_id":"01a291dc-6c26-74a1-a345-098849d1da6e","node_id":"01a291dc-6f3c-7214-9e69-214e18a4746d","kid":"psk-software-v1","wrap_key_version":1}
12	01a291dc-6c26-74a1-a345-098849d1da6e	12	01a291dc-6f61-7429-9825-ed9412771b6e	state_changed	01a291dc-6f3c-7214-9e69-214e18a4746d	01a291dc-6f3c-7214-9e69-214e18a4746d	2026-12-20 05:11:12.481625+00	{"node_id":"01a291dc-6f3c-7214-9e69-214e18a4746d"}
13	01a291dc-6c26-74a1-a345-098849d1da6e	13	01a291dc-6f80-74dd-a713-a4968509e2ae	peer_endpoint_changed	01a291dc-6f3f-75c6-966c-decb0798dba4	01a291dc-6f3c-7214-9e69-214e18a4746d	2026-12-20 05:11:12.51265+00	{"event_id":"01a291dc-6f80-74dd-a713-a4968509e2ae","occurred_at":"2026-12-20T05:11:12.51265Z","peer_id":"01a291dc-6f3f-75c6-966c-decb0798dba4","domain_id":"01a291dc-6c26-74a1-a345-098849d1da6e","node_id":"01a291dc-6f3c-7214-9e69-214e18a4746d","endpoint":"192.0.2.4:51820","endpoint_reported_at":"2026-12-20T05:11:12.510068Z","previous_endpoint":""}
14	01a291dc-6c26-74a1-a345-098849d1da6e	14	01a291dc-6fa7-7521-ad7e-7787ad5307b3	peer_deregistered	01a291dc-6f3f-75c6-966c-decb0798dba4	01a291dc-6f3c-7214-9e69-214e18a4746d	2026-12-20 05:11:12.551247+00	{"event_id":"01a291dc-6fa7-7521-ad7e-7787ad5307b3","occurred_at":"2026-12-20T05:11:12.551247Z","peer_id":"01a291dc-6f3f-75c6-966c-decb0798dba4","domain_id":"01a291dc-6c26-74a1-a345-098849d1da6e","node_id":"01a291dc-6f3c-7214-9e69-214e18a4746d","deregistered_at":"2026-12-20T05:11:12.551247Z"}
15	01a291dc-6c26-74a1-a345-098849d1da6e	15	01a291dc-7015-7548-bfca-f23db5bf98e5	rotate_keys	01a291dc-6e73-7df4-b9d6-6e77257b7ad8	01a291dc-6e70-77db-8777-ea6f1b807348	2026-12-20 05:11:12.661248+00	{"event_id":"01a291dc-7015-7548-bfca-f23db5bf98e5","occurred_at":"2026-12-20T05:11:12.661248Z","peer_id":"01a291dc-6e73-7df4-b9d6-6e77257b7ad8","domain_id":"01a291dc-6c26-74a1-a345-098849d1da6e","node_id":"01a291dc-6e70-77db-8777-ea6f1b807348"}
16	01a291dc-6c26-74a1-a345-098849d1da6e	16	01a291dc-701f-7097-86fc-74414faddd5d	peer_key_rotated	01a291dc-6e73-7df4-b9d6-6e77257b7ad8	01a291dc-6e70-77db-8777-ea6f1b807348	2026-12-20 05:11:12.671995+00	{"event_id":"01a291dc-701f-7097-86fc-74414faddd5d","occurred_at":"2026-12-20T05:11:12.671995Z","peer_id":"01a291dc-6e73-7df4-b9d6-6e77257b7ad8","domain_id":"01a291dc-6c26-74a1-a345-098849d1da6e","node_id":"01a291dc-6e70-77db-8777-ea6f1b807348","new_public_key":"PiJvimQqn0a+0KVhuDG5WWYpnzVR0RbBFcFFbIV94Dg=","kid":"psk-software-v1","wrap_key_version":1}
17	01a291dc-6c26-74a1-a345-098849d1da6e	17	01a291dc-7388-730c-8074-91225cd6d375	node_secrets_updated	01a291dc-6e70-77db-8777-ea6f1b807348	01a291dc-6e70-77db-8777-ea6f1b807348	2026-12-20 05:11:13.544082+00	{"secret_refs":[{"key":"greeting","version":1}]}
18	01a291dc-6c26-74a1-a345-098849d1da6e	18	01a291dc-7433-71dc-84be-b4c0048c1eb6	signing_key_rotated	01a291dc-6c26-74a1-a345-098849d1da6e	\N	2026-12-20 05:11:13.715741+00	{"current":"P2w8qE6O7TYBSc47bmk0Xdunsu2VgIcOO9LDJcPUvrk=","previous":"ofoMqe4r6IzKbBeTwN37cIa9lgllhW+FcCHnf6xT8iY=","transition_expires":"2026-12-20T06:11:13.715741Z"}
\.


--
-- Data for Name: peer; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.peer (id, domain_id, node_id, created_at, updated_at, deregistered_at, last_endpoint, last_endpoint_port, last_endpoint_reported_at, last_endpoint_stale_at, endpoint_changes_repaid_at, candidates) FROM stdin;
01a291dc-6d67-7507-8efe-580605d93045	01a291dc-6c26-74a1-a345-098849d1da6e	01a291dc-6d63-7c01-9e6c-3fcecad27e7d	2026-12-20 05:11:11.975859+00	2026-12-20 05:11:12.125152+00	\N	192.0.2.2	51820	2026-12-20 05:11:12.12133+00	\N	\N	{192.0.2.2:51820}
01a291dc-6e73-7df4-b9d6-6e77257b7ad8	01a291dc-6c26-74a1-a345-098849d1da6e	01a291dc-6e70-77db-8777-ea6f1b807348	2026-12-20 05:11:12.243573+00	2026-12-20 05:11:12.321063+00	\N	192.0.2.3	51820	2026-12-20 05:11:12.317961+00	\N	\N	{192.0.2.3:51820}
01a291dc-6f3f-75c6-966c-decb0798dba4	01a291dc-6c26-74a1-a345-098849d1da6e	01a291dc-6f3c-7214-9e69-214e18a4746d	2026-12-20 05:11:12.447299+00	2026-12-20 05:11:12.550606+00	2026-12-20 05:11:12.551247+00	192.0.2.4	51820	2026-12-20 05:11:12.510068+00	\N	\N	{192.0.2.4:51820}
\.


--
-- Data for Name: peer_key_rotation; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.peer_key_rotation (id, domain_id, node_id, peer_id, state, requested_at, previous_public_key, new_public_key, completed_at, kid, wrap_key_version) FROM stdin;
01a291dc-7015-7dc3-92ed-fb0c98b9eb8d	01a291dc-6c26-74a1-a345-098849d1da6e	01a291dc-6e70-77db-8777-ea6f1b807348	01a291dc-6e73-7df4-b9d6-6e77257b7ad8	completed	2026-12-20 05:11:12.661248+00	\\xdbcf169939a3cd6a9628eba90dd17d358d374e6929049bdbb2387e12b577f82d	\\x3e226f8a642a9f46bed0a561b831b95966299f3551d116c115c1456c857de038	2026-12-20 05:11:12.671995+00	psk-software-v1	1
\.


--
-- Data for Name: peer_relay_assignment; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.peer_relay_assignment (id, domain_id, peer_id, bridge_node_id, fallback_endpoint, fallback_endpoint_port, assigned_at, retired_at) FROM stdin;
\.


--
-- Data for Name: psk; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.psk (id, peer_id, domain_id, kid, wrapped_psk, wrap_key_version, issued_at, retired_at) FROM stdin;
01a291dc-6f3f-7fff-be46-31a71e46b912	01a291dc-6f3f-75c6-966c-decb0798dba4	01a291dc-6c26-74a1-a345-098849d1da6e	psk-software-v1	\\x31f37151cc3c3da11b08d7ec4bb7d4b0bbc3ede39a8edaf796229adacf43ecb141041da1e378d31882435624a7b2f84dc245360b5098b96889ddf76e	1	2026-12-20 05:11:12.447299+00	2026-12-20 05:11:12.551247+00
01a291dc-6e73-77d0-9e78-749adacdf83f	01a291dc-6e73-7df4-b9d6-6e77257b7ad8	01a291dc-6c26-74a1-a345-098849d1da6e	psk-software-v1	\\x71d41122940fd137e325c1e49fb6e68f96c92f062908b53da54ab04edd4e7c4a30bf849945cdc9fb1cad5bb57a0fe9059c3bec701695f42a012fecec	1	2026-12-20 05:11:12.243573+00	2026-12-20 05:11:12.671995+00
01a291dc-6d67-7129-8877-88996be92f71	01a291dc-6d67-7507-8efe-580605d93045	01a291dc-6c26-74a1-a345-098849d1da6e	psk-software-v1	\\xaf43bb088925378000a382e36b983075a52ec41c73272c7f380c092eb7dc460fb547759dfb53038e771bdc2e24b5ca30c72e25df55a6334bc59e46b3	2	2026-12-20 05:11:11.975859+00	\N
01a291dc-701f-7142-bbcf-f94bc63fcb85	01a291dc-6e73-7df4-b9d6-6e77257b7ad8	01a291dc-6c26-74a1-a345-098849d1da6e	psk-software-v1	\\x63f58e8a8cf69337d6b0f22b2de51a0f26cb98e75045d4c800b38b446debea9a4dee6465a1bc78574c4b6241e82b3dba0bc69f8cd90ea935a9e7733e	2	2026-12-20 05:11:12.671995+00	\N
\.


--
-- Data for Name: recovery_blob; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.recovery_blob (domain_id, identity, peer_id_hash, blob) FROM stdin;
01a291dc-6c26-74a1-a345-098849d1da6e	\\x044fd92697d2af57e219940a03756a93863aa0eed0ffc5979f2038bb36c5d61f	053d35817ece3f1f	{"nonce": "lizSOAguaxSdt66r", "status": "active", "version": 1797743472630, "timestamp": "2026-12-20T05:11:12.630185Z", "peer_id_hash": "053d35817ece3f1f", "encrypted_payload": "zmThI1TGiA8TZSuFEXDfobCsExcOPE8IfFjfU0Ujnn7tH96ETg6NIRxMf+A7YrUGeJ2Irr6gtrPCCNg/RTAq+LKRtraFnPRi/ZvR1ln/Fq0/lyVSgR7XWnopxTiDFfB9U17/yZox1+qjGHn18eAIaTcxPeirmQqEftUXeJDZQBiUbu3YVUU5C14bOkhNFl6fYaD9f1Y3WRUBarHfcJQ57NzVURZoFwmb1DpxeKehJHSuuToFLOmDhjIQQ0aTs14Gwu2nr1NTUgorWFHqH677M49EEwLfUVReMN2wiN7FSHp9bs7pJd09ZLYsd0rAzdo0JuMnPhwvEO5YnpQC4JdtSXpf0PrraP2OGUdK2Y+J2xYfyWX2Ft+8Z8MTlrjTwklE5mgFlIn8WvBtXpuuQzkt6AYA+fYtJZkjauLo3s8g28DDlfJTfwJ94SvAYvS1ZkSiZ+TI98YWBUIIaJNhvttN9zmo/Y74B/H3rITwM4uxSW7xTpVbGNsZjN1D9VTZXknlqyC6DlCvGwCZtyZ40jv4sQ=="}
\.


--
-- Data for Name: recovery_identity; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.recovery_identity (domain_id, identity, depositor_id, stored_at, orphaned_since) FROM stdin;
01a291dc-6c26-74a1-a345-098849d1da6e	\\x044fd92697d2af57e219940a03756a93863aa0eed0ffc5979f2038bb36c5d61f	01a291dc-6d63-7c01-9e6c-3fcecad27e7d	2026-12-20 05:11:12.635808+00	\N
\.


--
-- Data for Name: released_address; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.released_address (domain_id, mesh_ip, released_at) FROM stdin;
01a291dc-6c26-74a1-a345-098849d1da6e	10.100.0.3	2026-12-20 05:11:12.551244+00
\.


--
-- Data for Name: revocation; Type: TABLE DATA; Schema: plexsphere; Owner: -
--

COPY plexsphere.revocation (id, domain_id, device_key, revocation, issuer_certificates) FROM stdin;
\.


--
-- Data for Name: _sqlx_migrations; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public._sqlx_migrations (version, description, installed_on, success, checksum, execution_time) FROM stdin;
1	0001_tenancy	2026-12-20 05:11:11.573538+00	t	\\x3d68b0cd79fb51e6e41dc94f9bf8f3184833a09bdd916824dcca7dde7a971733f413e385de6710f4229b47be1f85e388	17066773
2	0002_peers	2026-12-20 05:11:11.591325+00	t	\\xf9ae630c32b318361da00ededbcf58384e1fd63348a18ccd875fd3ab63936b0b4393d9f9219b203115fa822c52366ed7	7515904
3	0003_audit	2026-12-20 05:11:11.599159+00	t	\\xa5cc4277061c1d19efec1a9d743dbb86a3bfaec675160e3631443504348b72126f205dd425d1fddbcd1eb3543f0f7697	2127710
4	0004_outbox	2026-12-20 05:11:11.601605+00	t	\\x41f13a722cb3e3b7804653e422478ad515d0ac93e12e37615d4d47c939e51d356864d265c3901f6b44c77ef99606f88c	4352091
5	0005_rotation	2026-12-20 05:11:11.606287+00	t	\\x00fb691edf8dd164f3c0e978e4a03289bdf0a1ee6e528af68896046e766a84892b601ac327943613697f9c0bdeaad9c3	12508446
6	0006_audit_chain	2026-12-20 05:11:11.619175+00	t	\\xe2c817ba0b4a1f26ca0bcf672c106c74ffb9cc82aabfd51dbd96d21676463370f69695701af1ac42c83180ed3dcce683	3343209
7	0007_relay	2026-12-20 05:11:11.622836+00	t	\\xab68432928f74390faa559db8b75c20e6ba11a077073f805bdde1d272389fd9540bae01d7e534f11b2abce6280fda9e6	3296621
8	0008_trust	2026-12-20 05:11:11.626392+00	t	\\xac68da7cbefe2a5dcd9f47bc4fb0e7e815b63a29bdfe230e2de9117f7935faf24b29ba7992532a8f85e617a7e706b956	7992007
9	0009_recovery	2026-12-20 05:11:11.634702+00	t	\\xeb7b011d87c7b35e1befc611cbb8c62b8fc399490af7ae1c6dfe561731d43b909e09c0a45a0cfa8b43a59365e1e1e3d9	4201739
10	0010_operators	2026-12-20 05:11:11.639197+00	t	\\x624fadad08ede68e40de2aa632e4d97a59c274266bff54bb05e81c0cb247bded15bfab0d15c6ddcbea5f1b9507a26494	3891127
\.


--
-- Name: audit_entry_id_seq; Type: SEQUENCE SET; Schema: plexsphere; Owner: -
--

SELECT pg_catalog.setval('plexsphere.audit_entry_id_seq', 29, true);


--
-- Name: domain_signing_key_generation_seq; Type: SEQUENCE SET; Schema: plexsphere; Owner: -
--

SELECT pg_catalog.setval('plexsphere.domain_signing_key_generation_seq', 2, true);


--
-- Name: outbox_id_seq; Type: SEQUENCE SET; Schema: plexsphere; Owner: -
--

SELECT pg_catalog.setval('plexsphere.outbox_id_seq', 18, true);


--
-- Name: revocation_id_seq; Type: SEQUENCE SET; Schema: plexsphere; Owner: -
--

SELECT pg_catalog.setval('plexsphere.revocation_id_seq', 1, false);


--
-- Name: address_pool address_pool_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.address_pool
    ADD CONSTRAINT address_pool_pkey PRIMARY KEY (domain_id);


--
-- Name: audit_checkpoint audit_checkpoint_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.audit_checkpoint
    ADD CONSTRAINT audit_checkpoint_pkey PRIMARY KEY (domain_id, "position");


--
-- Name: audit_entry audit_entry_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.audit_entry
    ADD CONSTRAINT audit_entry_pkey PRIMARY KEY (id);


--
-- Name: bootstrap_token bootstrap_token_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.bootstrap_token
    ADD CONSTRAINT bootstrap_token_pkey PRIMARY KEY (id);


--
-- Name: bootstrap_token bootstrap_token_token_hash_key; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.bootstrap_token
    ADD CONSTRAINT bootstrap_token_token_hash_key UNIQUE (token_hash);


--
-- Name: console_session console_session_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.console_session
    ADD CONSTRAINT console_session_pkey PRIMARY KEY (session_hash);


--
-- Name: domain_authority domain_authority_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.domain_authority
    ADD CONSTRAINT domain_authority_pkey PRIMARY KEY (domain_id);


--
-- Name: domain_nsk_wrap_key domain_nsk_wrap_key_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.domain_nsk_wrap_key
    ADD CONSTRAINT domain_nsk_wrap_key_pkey PRIMARY KEY (domain_id, version);


--
-- Name: domain_secret domain_secret_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.domain_secret
    ADD CONSTRAINT domain_secret_pkey PRIMARY KEY (domain_id, name);


--
-- Name: domain_signing_key domain_signing_key_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.domain_signing_key
    ADD CONSTRAINT domain_signing_key_pkey PRIMARY KEY (public_key);


--
-- Name: domains domains_name_uq; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.domains
    ADD CONSTRAINT domains_name_uq UNIQUE (name);


--
-- Name: domains domains_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.domains
    ADD CONSTRAINT domains_pkey PRIMARY KEY (id);


--
-- Name: enrollment enrollment_device_key_uq; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.enrollment
    ADD CONSTRAINT enrollment_device_key_uq UNIQUE (domain_id, device_key);


--
-- Name: enrollment enrollment_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.enrollment
    ADD CONSTRAINT enrollment_pkey PRIMARY KEY (node_id);


--
-- Name: event_log event_log_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.event_log
    ADD CONSTRAINT event_log_pkey PRIMARY KEY (domain_id);


--
-- Name: node_drift node_drift_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.node_drift
    ADD CONSTRAINT node_drift_pkey PRIMARY KEY (node_id);


--
-- Name: node_paths node_paths_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.node_paths
    ADD CONSTRAINT node_paths_pkey PRIMARY KEY (node_id);


--
-- Name: node_presence node_presence_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.node_presence
    ADD CONSTRAINT node_presence_pkey PRIMARY KEY (node_id);


--
-- Name: node_secret_key node_secret_key_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.node_secret_key
    ADD CONSTRAINT node_secret_key_pkey PRIMARY KEY (key_hash);


--
-- Name: node_secret node_secret_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.node_secret
    ADD CONSTRAINT node_secret_pkey PRIMARY KEY (node_id, name);


--
-- Name: nodes nodes_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.nodes
    ADD CONSTRAINT nodes_pkey PRIMARY KEY (id);


--
-- Name: operator_token operator_token_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.operator_token
    ADD CONSTRAINT operator_token_pkey PRIMARY KEY (id);


--
-- Name: operator_token operator_token_token_hash_key; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.operator_token
    ADD CONSTRAINT operator_token_token_hash_key UNIQUE (token_hash);


--
-- Name: outbox outbox_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.outbox
    ADD CONSTRAINT outbox_pkey PRIMARY KEY (id);


--
-- Name: peer peer_domain_node_uq; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.peer
    ADD CONSTRAINT peer_domain_node_uq UNIQUE (domain_id, node_id);


--
-- Name: peer_key_rotation peer_key_rotation_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.peer_key_rotation
    ADD CONSTRAINT peer_key_rotation_pkey PRIMARY KEY (id);


--
-- Name: peer peer_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.peer
    ADD CONSTRAINT peer_pkey PRIMARY KEY (id);


--
-- Name: peer_relay_assignment peer_relay_assignment_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.peer_relay_assignment
    ADD CONSTRAINT peer_relay_assignment_pkey PRIMARY KEY (id);


--
-- Name: psk psk_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.psk
    ADD CONSTRAINT psk_pkey PRIMARY KEY (id);


--
-- Name: recovery_blob recovery_blob_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.recovery_blob
    ADD CONSTRAINT recovery_blob_pkey PRIMARY KEY (domain_id, identity, peer_id_hash);


--
-- Name: recovery_identity recovery_identity_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.recovery_identity
    ADD CONSTRAINT recovery_identity_pkey PRIMARY KEY (domain_id, identity);


--
-- Name: released_address released_address_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.released_address
    ADD CONSTRAINT released_address_pkey PRIMARY KEY (domain_id, mesh_ip);


--
-- Name: revocation revocation_pkey; Type: CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.revocation
    ADD CONSTRAINT revocation_pkey PRIMARY KEY (domain_id, device_key);


--
-- Name: _sqlx_migrations _sqlx_migrations_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public._sqlx_migrations
    ADD CONSTRAINT _sqlx_migrations_pkey PRIMARY KEY (version);


--
-- Name: audit_entry_domain_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX audit_entry_domain_idx ON plexsphere.audit_entry USING btree (domain_id, id);


--
-- Name: audit_entry_position_uq; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE UNIQUE INDEX audit_entry_position_uq ON plexsphere.audit_entry USING btree (domain_id, "position") WHERE ("position" IS NOT NULL);


--
-- Name: audit_entry_unsealed_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX audit_entry_unsealed_idx ON plexsphere.audit_entry USING btree (domain_id, id) WHERE ("position" IS NULL);


--
-- Name: bootstrap_token_domain_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX bootstrap_token_domain_idx ON plexsphere.bootstrap_token USING btree (domain_id, id);


--
-- Name: domain_nsk_wrap_key_active_uq; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE UNIQUE INDEX domain_nsk_wrap_key_active_uq ON plexsphere.domain_nsk_wrap_key USING btree (domain_id) WHERE (state = 'active'::text);


--
-- Name: domain_signing_key_current_uq; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE UNIQUE INDEX domain_signing_key_current_uq ON plexsphere.domain_signing_key USING btree (domain_id) WHERE (retired_at IS NULL);


--
-- Name: domain_signing_key_history_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX domain_signing_key_history_idx ON plexsphere.domain_signing_key USING btree (domain_id, generation);


--
-- Name: node_secret_key_node_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX node_secret_key_node_idx ON plexsphere.node_secret_key USING btree (node_id);


--
-- Name: node_secret_key_unused_uq; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE UNIQUE INDEX node_secret_key_unused_uq ON plexsphere.node_secret_key USING btree (node_id) WHERE (wrapped_key IS NOT NULL);


--
-- Name: node_secret_key_wrap_key_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX node_secret_key_wrap_key_idx ON plexsphere.node_secret_key USING btree (domain_id, wrap_key_version) WHERE (wrap_key_version IS NOT NULL);


--
-- Name: node_secret_wrap_key_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX node_secret_wrap_key_idx ON plexsphere.node_secret USING btree (domain_id, wrap_key_version) WHERE (wrap_key_version IS NOT NULL);


--
-- Name: nodes_bridge_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX nodes_bridge_idx ON plexsphere.nodes USING btree (domain_id) WHERE (kind = 'bridge'::text);


--
-- Name: nodes_gateway_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX nodes_gateway_idx ON plexsphere.nodes USING btree (domain_id, gateway_identity) WHERE ((gateway_identity IS NOT NULL) AND (removed_at IS NULL));


--
-- Name: nodes_key_age_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX nodes_key_age_idx ON plexsphere.nodes USING btree (domain_id, key_issued_at) WHERE ((removed_at IS NULL) AND (key_issued_at IS NOT NULL));


--
-- Name: nodes_live_hostname_uq; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE UNIQUE INDEX nodes_live_hostname_uq ON plexsphere.nodes USING btree (domain_id, hostname) WHERE ((removed_at IS NULL) AND (hostname IS NOT NULL));


--
-- Name: nodes_live_mesh_ip_uq; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE UNIQUE INDEX nodes_live_mesh_ip_uq ON plexsphere.nodes USING btree (domain_id, mesh_ip) WHERE ((removed_at IS NULL) AND (mesh_ip IS NOT NULL));


--
-- Name: nodes_live_public_key_uq; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE UNIQUE INDEX nodes_live_public_key_uq ON plexsphere.nodes USING btree (domain_id, public_key) WHERE ((removed_at IS NULL) AND (public_key IS NOT NULL));


--
-- Name: operator_token_live_name_uq; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE UNIQUE INDEX operator_token_live_name_uq ON plexsphere.operator_token USING btree (name) WHERE (revoked_at IS NULL);


--
-- Name: outbox_sequence_uq; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE UNIQUE INDEX outbox_sequence_uq ON plexsphere.outbox USING btree (domain_id, sequence) WHERE (sequence IS NOT NULL);


--
-- Name: outbox_signing_key_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX outbox_signing_key_idx ON plexsphere.outbox USING btree (event_id) WHERE (event_type = 'signing_key_rotated'::text);


--
-- Name: outbox_unnumbered_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX outbox_unnumbered_idx ON plexsphere.outbox USING btree (domain_id, id) WHERE (sequence IS NULL);


--
-- Name: peer_domain_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX peer_domain_idx ON plexsphere.peer USING btree (domain_id) WHERE (deregistered_at IS NULL);


--
-- Name: peer_endpoint_stale_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX peer_endpoint_stale_idx ON plexsphere.peer USING btree (last_endpoint_reported_at) WHERE ((deregistered_at IS NULL) AND (last_endpoint_stale_at IS NULL));


--
-- Name: peer_key_rotation_history_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX peer_key_rotation_history_idx ON plexsphere.peer_key_rotation USING btree (node_id, requested_at);


--
-- Name: peer_key_rotation_pending_uq; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE UNIQUE INDEX peer_key_rotation_pending_uq ON plexsphere.peer_key_rotation USING btree (node_id) WHERE (state = 'pending'::text);


--
-- Name: peer_node_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX peer_node_idx ON plexsphere.peer USING btree (node_id);


--
-- Name: peer_relay_assignment_bridge_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX peer_relay_assignment_bridge_idx ON plexsphere.peer_relay_assignment USING btree (bridge_node_id) WHERE (retired_at IS NULL);


--
-- Name: peer_relay_assignment_live_uq; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE UNIQUE INDEX peer_relay_assignment_live_uq ON plexsphere.peer_relay_assignment USING btree (peer_id) WHERE (retired_at IS NULL);


--
-- Name: psk_live_peer_uq; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE UNIQUE INDEX psk_live_peer_uq ON plexsphere.psk USING btree (peer_id) WHERE (retired_at IS NULL);


--
-- Name: psk_wrap_key_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX psk_wrap_key_idx ON plexsphere.psk USING btree (domain_id, wrap_key_version) WHERE (retired_at IS NULL);


--
-- Name: released_address_oldest_idx; Type: INDEX; Schema: plexsphere; Owner: -
--

CREATE INDEX released_address_oldest_idx ON plexsphere.released_address USING btree (domain_id, released_at);


--
-- Name: audit_checkpoint audit_checkpoint_append_only; Type: TRIGGER; Schema: plexsphere; Owner: -
--

CREATE TRIGGER audit_checkpoint_append_only BEFORE DELETE OR UPDATE OR TRUNCATE ON plexsphere.audit_checkpoint FOR EACH STATEMENT EXECUTE FUNCTION plexsphere.refuse_change();


--
-- Name: audit_entry audit_entry_append_only; Type: TRIGGER; Schema: plexsphere; Owner: -
--

CREATE TRIGGER audit_entry_append_only BEFORE DELETE OR UPDATE OF id, occurred_at, domain_id, actor, action, subject, outcome, detail OR TRUNCATE ON plexsphere.audit_entry FOR EACH STATEMENT EXECUTE FUNCTION plexsphere.refuse_change();


--
-- Name: audit_entry audit_entry_sealed_once; Type: TRIGGER; Schema: plexsphere; Owner: -
--

CREATE TRIGGER audit_entry_sealed_once BEFORE UPDATE ON plexsphere.audit_entry FOR EACH ROW WHEN ((old."position" IS NOT NULL)) EXECUTE FUNCTION plexsphere.refuse_change();


--
-- Name: outbox outbox_announce; Type: TRIGGER; Schema: plexsphere; Owner: -
--

CREATE TRIGGER outbox_announce AFTER INSERT ON plexsphere.outbox FOR EACH STATEMENT EXECUTE FUNCTION plexsphere.announce_events();


--
-- Name: peer peer_set_updated_at; Type: TRIGGER; Schema: plexsphere; Owner: -
--

CREATE TRIGGER peer_set_updated_at BEFORE UPDATE ON plexsphere.peer FOR EACH ROW EXECUTE FUNCTION plexsphere.peer_set_updated_at();


--
-- Name: address_pool address_pool_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.address_pool
    ADD CONSTRAINT address_pool_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: bootstrap_token bootstrap_token_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.bootstrap_token
    ADD CONSTRAINT bootstrap_token_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: domain_authority domain_authority_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.domain_authority
    ADD CONSTRAINT domain_authority_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: domain_nsk_wrap_key domain_nsk_wrap_key_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.domain_nsk_wrap_key
    ADD CONSTRAINT domain_nsk_wrap_key_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: domain_secret domain_secret_domain_id_wrap_key_version_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.domain_secret
    ADD CONSTRAINT domain_secret_domain_id_wrap_key_version_fkey FOREIGN KEY (domain_id, wrap_key_version) REFERENCES plexsphere.domain_nsk_wrap_key(domain_id, version) ON DELETE RESTRICT;


--
-- Name: domain_signing_key domain_signing_key_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.domain_signing_key
    ADD CONSTRAINT domain_signing_key_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: domain_signing_key domain_signing_key_domain_id_wrap_key_version_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.domain_signing_key
    ADD CONSTRAINT domain_signing_key_domain_id_wrap_key_version_fkey FOREIGN KEY (domain_id, wrap_key_version) REFERENCES plexsphere.domain_nsk_wrap_key(domain_id, version) ON DELETE RESTRICT;


--
-- Name: enrollment enrollment_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.enrollment
    ADD CONSTRAINT enrollment_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: enrollment enrollment_node_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.enrollment
    ADD CONSTRAINT enrollment_node_id_fkey FOREIGN KEY (node_id) REFERENCES plexsphere.nodes(id) ON DELETE RESTRICT;


--
-- Name: event_log event_log_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.event_log
    ADD CONSTRAINT event_log_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: node_drift node_drift_node_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.node_drift
    ADD CONSTRAINT node_drift_node_id_fkey FOREIGN KEY (node_id) REFERENCES plexsphere.nodes(id) ON DELETE RESTRICT;


--
-- Name: node_paths node_paths_node_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.node_paths
    ADD CONSTRAINT node_paths_node_id_fkey FOREIGN KEY (node_id) REFERENCES plexsphere.nodes(id) ON DELETE RESTRICT;


--
-- Name: node_presence node_presence_node_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.node_presence
    ADD CONSTRAINT node_presence_node_id_fkey FOREIGN KEY (node_id) REFERENCES plexsphere.nodes(id) ON DELETE RESTRICT;


--
-- Name: node_secret node_secret_domain_id_wrap_key_version_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.node_secret
    ADD CONSTRAINT node_secret_domain_id_wrap_key_version_fkey FOREIGN KEY (domain_id, wrap_key_version) REFERENCES plexsphere.domain_nsk_wrap_key(domain_id, version) ON DELETE RESTRICT;


--
-- Name: node_secret_key node_secret_key_domain_id_wrap_key_version_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.node_secret_key
    ADD CONSTRAINT node_secret_key_domain_id_wrap_key_version_fkey FOREIGN KEY (domain_id, wrap_key_version) REFERENCES plexsphere.domain_nsk_wrap_key(domain_id, version) ON DELETE RESTRICT;


--
-- Name: node_secret_key node_secret_key_node_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.node_secret_key
    ADD CONSTRAINT node_secret_key_node_id_fkey FOREIGN KEY (node_id) REFERENCES plexsphere.nodes(id) ON DELETE RESTRICT;


--
-- Name: node_secret node_secret_node_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.node_secret
    ADD CONSTRAINT node_secret_node_id_fkey FOREIGN KEY (node_id) REFERENCES plexsphere.nodes(id) ON DELETE RESTRICT;


--
-- Name: nodes nodes_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.nodes
    ADD CONSTRAINT nodes_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: nodes nodes_token_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.nodes
    ADD CONSTRAINT nodes_token_id_fkey FOREIGN KEY (token_id) REFERENCES plexsphere.bootstrap_token(id) ON DELETE RESTRICT;


--
-- Name: outbox outbox_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.outbox
    ADD CONSTRAINT outbox_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: peer peer_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.peer
    ADD CONSTRAINT peer_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: peer_key_rotation peer_key_rotation_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.peer_key_rotation
    ADD CONSTRAINT peer_key_rotation_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: peer_key_rotation peer_key_rotation_node_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.peer_key_rotation
    ADD CONSTRAINT peer_key_rotation_node_id_fkey FOREIGN KEY (node_id) REFERENCES plexsphere.nodes(id) ON DELETE RESTRICT;


--
-- Name: peer_key_rotation peer_key_rotation_peer_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.peer_key_rotation
    ADD CONSTRAINT peer_key_rotation_peer_id_fkey FOREIGN KEY (peer_id) REFERENCES plexsphere.peer(id) ON DELETE RESTRICT;


--
-- Name: peer peer_node_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.peer
    ADD CONSTRAINT peer_node_id_fkey FOREIGN KEY (node_id) REFERENCES plexsphere.nodes(id) ON DELETE RESTRICT;


--
-- Name: peer_relay_assignment peer_relay_assignment_bridge_node_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.peer_relay_assignment
    ADD CONSTRAINT peer_relay_assignment_bridge_node_id_fkey FOREIGN KEY (bridge_node_id) REFERENCES plexsphere.nodes(id) ON DELETE RESTRICT;


--
-- Name: peer_relay_assignment peer_relay_assignment_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.peer_relay_assignment
    ADD CONSTRAINT peer_relay_assignment_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: peer_relay_assignment peer_relay_assignment_peer_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.peer_relay_assignment
    ADD CONSTRAINT peer_relay_assignment_peer_id_fkey FOREIGN KEY (peer_id) REFERENCES plexsphere.peer(id) ON DELETE RESTRICT;


--
-- Name: psk psk_peer_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.psk
    ADD CONSTRAINT psk_peer_id_fkey FOREIGN KEY (peer_id) REFERENCES plexsphere.peer(id) ON DELETE RESTRICT;


--
-- Name: psk psk_wrap_key_fk; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.psk
    ADD CONSTRAINT psk_wrap_key_fk FOREIGN KEY (domain_id, wrap_key_version) REFERENCES plexsphere.domain_nsk_wrap_key(domain_id, version) ON DELETE RESTRICT;


--
-- Name: recovery_blob recovery_blob_domain_id_identity_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.recovery_blob
    ADD CONSTRAINT recovery_blob_domain_id_identity_fkey FOREIGN KEY (domain_id, identity) REFERENCES plexsphere.recovery_identity(domain_id, identity) ON DELETE CASCADE;


--
-- Name: recovery_identity recovery_identity_depositor_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.recovery_identity
    ADD CONSTRAINT recovery_identity_depositor_id_fkey FOREIGN KEY (depositor_id) REFERENCES plexsphere.nodes(id) ON DELETE RESTRICT;


--
-- Name: recovery_identity recovery_identity_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.recovery_identity
    ADD CONSTRAINT recovery_identity_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: released_address released_address_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.released_address
    ADD CONSTRAINT released_address_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- Name: revocation revocation_domain_id_fkey; Type: FK CONSTRAINT; Schema: plexsphere; Owner: -
--

ALTER TABLE ONLY plexsphere.revocation
    ADD CONSTRAINT revocation_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES plexsphere.domains(id) ON DELETE RESTRICT;


--
-- PostgreSQL database dump complete
--



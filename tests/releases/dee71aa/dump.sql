--
-- PostgreSQL database dump
--

\restrict MuSHctyDRPD0GChcv2F185Aci0Mr4htjg4jJzTO3HJ0cQfQXkWTpDjG29TvgHFd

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

ALTER TABLE IF EXISTS ONLY public.checkpoints DROP CONSTRAINT IF EXISTS checkpoints_term_fkey;
DROP INDEX IF EXISTS public.users_version_idx;
DROP INDEX IF EXISTS public.groups_version_idx;
DROP INDEX IF EXISTS public.deletions_version_idx;
DROP INDEX IF EXISTS public.claims_id_idx;
DROP INDEX IF EXISTS public.call_records_started_at_id_idx;
DROP INDEX IF EXISTS public.aliases_version_idx;
DROP INDEX IF EXISTS public.aliases_holders_expire_at_idx;
ALTER TABLE IF EXISTS ONLY public.users DROP CONSTRAINT IF EXISTS users_pkey;
ALTER TABLE IF EXISTS ONLY public.terms DROP CONSTRAINT IF EXISTS terms_pkey;
ALTER TABLE IF EXISTS ONLY public.rules DROP CONSTRAINT IF EXISTS rules_pkey;
ALTER TABLE IF EXISTS ONLY public.regroups DROP CONSTRAINT IF EXISTS regroups_pkey;
ALTER TABLE IF EXISTS ONLY public.groups DROP CONSTRAINT IF EXISTS groups_pkey;
ALTER TABLE IF EXISTS ONLY public.directory_state DROP CONSTRAINT IF EXISTS directory_state_pkey;
ALTER TABLE IF EXISTS ONLY public.deletions DROP CONSTRAINT IF EXISTS deletions_pkey;
ALTER TABLE IF EXISTS ONLY public.confirmations DROP CONSTRAINT IF EXISTS confirmations_pkey;
ALTER TABLE IF EXISTS ONLY public.claims DROP CONSTRAINT IF EXISTS claims_pkey;
ALTER TABLE IF EXISTS ONLY public.checkpoints DROP CONSTRAINT IF EXISTS checkpoints_pkey;
ALTER TABLE IF EXISTS ONLY public.call_traces DROP CONSTRAINT IF EXISTS call_traces_pkey;
ALTER TABLE IF EXISTS ONLY public.call_records DROP CONSTRAINT IF EXISTS call_records_pkey;
ALTER TABLE IF EXISTS ONLY public.audit DROP CONSTRAINT IF EXISTS audit_pkey;
ALTER TABLE IF EXISTS ONLY public.aliases DROP CONSTRAINT IF EXISTS aliases_pkey;
ALTER TABLE IF EXISTS ONLY public._sqlx_migrations DROP CONSTRAINT IF EXISTS _sqlx_migrations_pkey;
DROP TABLE IF EXISTS public.users;
DROP TABLE IF EXISTS public.terms;
DROP TABLE IF EXISTS public.rules;
DROP TABLE IF EXISTS public.regroups;
DROP TABLE IF EXISTS public.groups;
DROP TABLE IF EXISTS public.directory_state;
DROP TABLE IF EXISTS public.deletions;
DROP TABLE IF EXISTS public.confirmations;
DROP TABLE IF EXISTS public.claims;
DROP TABLE IF EXISTS public.checkpoints;
DROP TABLE IF EXISTS public.call_traces;
DROP TABLE IF EXISTS public.call_records;
DROP TABLE IF EXISTS public.audit;
DROP TABLE IF EXISTS public.aliases;
DROP TABLE IF EXISTS public._sqlx_migrations;
DROP DOMAIN IF EXISTS public.side;
DROP DOMAIN IF EXISTS public.group_mode;
--
-- Name: group_mode; Type: DOMAIN; Schema: public; Owner: railbridge
--

CREATE DOMAIN public.group_mode AS text
	CONSTRAINT group_mode_check CHECK ((VALUE = ANY (ARRAY['prearranged'::text, 'chat'::text, 'adhoc'::text])));


ALTER DOMAIN public.group_mode OWNER TO railbridge;

--
-- Name: side; Type: DOMAIN; Schema: public; Owner: railbridge
--

CREATE DOMAIN public.side AS text
	CONSTRAINT side_check CHECK ((VALUE = ANY (ARRAY['mcptt'::text, 'gsmr'::text])));


ALTER DOMAIN public.side OWNER TO railbridge;

SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: _sqlx_migrations; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public._sqlx_migrations (
    version bigint NOT NULL,
    description text NOT NULL,
    installed_on timestamp with time zone DEFAULT now() NOT NULL,
    success boolean NOT NULL,
    checksum bytea NOT NULL,
    execution_time bigint NOT NULL
);


ALTER TABLE public._sqlx_migrations OWNER TO railbridge;

--
-- Name: aliases; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.aliases (
    id text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL,
    home public.side NOT NULL,
    number text NOT NULL,
    holders text[] NOT NULL,
    allowed_callers text[],
    allowed_callees text[],
    first_to_answer boolean NOT NULL,
    holders_expire_at timestamp with time zone,
    temporary boolean DEFAULT false NOT NULL
);


ALTER TABLE public.aliases OWNER TO railbridge;

--
-- Name: audit; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.audit (
    id bigint NOT NULL,
    at timestamp with time zone DEFAULT now() NOT NULL,
    actor text NOT NULL,
    via text NOT NULL,
    address text,
    action text NOT NULL,
    collection text NOT NULL,
    entry text NOT NULL,
    before json,
    after json
);


ALTER TABLE public.audit OWNER TO railbridge;

--
-- Name: audit_id_seq; Type: SEQUENCE; Schema: public; Owner: railbridge
--

ALTER TABLE public.audit ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.audit_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: call_records; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.call_records (
    started_at timestamp with time zone NOT NULL,
    id text NOT NULL COLLATE pg_catalog."C",
    outcome text NOT NULL,
    emergency boolean NOT NULL,
    names text NOT NULL,
    record json NOT NULL,
    true_as_of timestamp with time zone NOT NULL
);


ALTER TABLE public.call_records OWNER TO railbridge;

--
-- Name: call_traces; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.call_traces (
    started_at timestamp with time zone NOT NULL,
    id text NOT NULL COLLATE pg_catalog."C",
    trace text NOT NULL
);


ALTER TABLE public.call_traces OWNER TO railbridge;

--
-- Name: checkpoints; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.checkpoints (
    term bigint NOT NULL,
    id text NOT NULL COLLATE pg_catalog."C",
    state bytea NOT NULL
);
ALTER TABLE ONLY public.checkpoints ALTER COLUMN state SET STORAGE EXTERNAL;


ALTER TABLE public.checkpoints OWNER TO railbridge;

--
-- Name: claims; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.claims (
    name text NOT NULL COLLATE pg_catalog."C",
    collection text NOT NULL,
    id text NOT NULL COLLATE pg_catalog."C"
);


ALTER TABLE public.claims OWNER TO railbridge;

--
-- Name: confirmations; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.confirmations (
    id bigint NOT NULL,
    received_at timestamp with time zone DEFAULT now() NOT NULL,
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


ALTER TABLE public.confirmations OWNER TO railbridge;

--
-- Name: confirmations_id_seq; Type: SEQUENCE; Schema: public; Owner: railbridge
--

ALTER TABLE public.confirmations ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.confirmations_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: deletions; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.deletions (
    collection text NOT NULL,
    id text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL
);


ALTER TABLE public.deletions OWNER TO railbridge;

--
-- Name: directory_state; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.directory_state (
    singleton boolean DEFAULT true NOT NULL,
    version bigint NOT NULL,
    forgotten_through bigint NOT NULL,
    CONSTRAINT directory_state_singleton_check CHECK (singleton)
);


ALTER TABLE public.directory_state OWNER TO railbridge;

--
-- Name: groups; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.groups (
    id text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL,
    home public.side NOT NULL,
    number text NOT NULL,
    mode public.group_mode NOT NULL,
    members text[] NOT NULL,
    may_end text[] NOT NULL,
    gateway_id text
);


ALTER TABLE public.groups OWNER TO railbridge;

--
-- Name: regroups; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.regroups (
    id text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL,
    groups text[] NOT NULL
);


ALTER TABLE public.regroups OWNER TO railbridge;

--
-- Name: rules; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.rules (
    id text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL,
    kind text NOT NULL,
    home public.side NOT NULL,
    number text NOT NULL,
    uri text NOT NULL,
    share_location boolean,
    share_location_with jsonb NOT NULL,
    permissions jsonb NOT NULL,
    allowed_callers text[],
    allowed_callees text[],
    first_to_answer boolean NOT NULL,
    mode public.group_mode DEFAULT 'prearranged'::text NOT NULL,
    members text[] DEFAULT '{}'::text[] NOT NULL,
    may_end text[] DEFAULT '{}'::text[] NOT NULL,
    CONSTRAINT rules_kind_check CHECK ((kind = ANY (ARRAY['user'::text, 'alias'::text, 'group'::text])))
);


ALTER TABLE public.rules OWNER TO railbridge;

--
-- Name: terms; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.terms (
    id bigint NOT NULL,
    pair text NOT NULL,
    seen_at timestamp with time zone NOT NULL
);


ALTER TABLE public.terms OWNER TO railbridge;

--
-- Name: users; Type: TABLE; Schema: public; Owner: railbridge
--

CREATE TABLE public.users (
    id text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL,
    home public.side NOT NULL,
    numbers text[] NOT NULL,
    designated_number text,
    share_location boolean,
    share_location_with jsonb NOT NULL,
    permissions jsonb NOT NULL,
    imsi text,
    CONSTRAINT users_numbers_check CHECK ((cardinality(numbers) > 0))
);


ALTER TABLE public.users OWNER TO railbridge;

--
-- Data for Name: _sqlx_migrations; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public._sqlx_migrations (version, description, installed_on, success, checksum, execution_time) FROM stdin;
1	directory	2026-12-24 17:52:42.221609+00	t	\\x62130422214b7886a3490d21dad975678a019852f1e158440c915b52be21f227da744830240871205f6f72b026ba80ea	8034177
2	groups	2026-12-24 17:52:42.230399+00	t	\\x0f408499023a7f89edd2710a5b6ba13eb52f48f4f86c6a7bde5da27fdb1e3ff9d7eec7cb3e770f7de9eb4210993a82c5	7825590
3	operations	2026-12-24 17:52:42.238639+00	t	\\x6cb120abff56bcb0b488eb9d5f4ca1d934bb48930cc911a1d4a6efe40d63350de3eb1615325d1ccec7b06b9c3ad2434b	4472677
4	pairs	2026-12-24 17:52:42.243515+00	t	\\x2e7a767cdc194f10c3732261109ec5a541fb96aa5cae95671bdeb3d89dd5eee68302c77e35404f822bf54e7ffe9f4fe0	2824278
\.


--
-- Data for Name: aliases; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.aliases (id, version, home, number, holders, allowed_callers, allowed_callees, first_to_answer, holders_expire_at, temporary) FROM stdin;
sip:signaller@mc.example.org	5	mcptt	71234501	{}	\N	\N	f	\N	f
\.


--
-- Data for Name: audit; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.audit (id, at, actor, via, address, action, collection, entry, before, after) FROM stdin;
1	2026-12-24 17:52:42.353916+00	ops	rest	127.0.0.1	created	users	sip:ann@mc.example.org	\N	{"home":"mcptt","numbers":["81110001"],"designated_number":null,"imsi":null,"share_location":null,"share_location_with":{},"permissions":{"may_call":true,"may_be_called":true,"automatic_commencement":true,"highest_priority":0,"may_take_over":true}}
2	2026-12-24 17:52:42.382392+00	ops	rest	127.0.0.1	created	users	sip:bob@mc.example.org	\N	{"home":"mcptt","numbers":["81110002"],"designated_number":null,"imsi":null,"share_location":true,"share_location_with":{},"permissions":{"may_call":true,"may_be_called":true,"automatic_commencement":true,"highest_priority":0,"may_take_over":true}}
3	2026-12-24 17:52:42.442156+00	ops	rest	127.0.0.1	created	users	sip:cab17@iwf.example.org	\N	{"home":"gsmr","numbers":["81230017"],"designated_number":null,"imsi":null,"share_location":null,"share_location_with":{},"permissions":{"may_call":true,"may_be_called":true,"automatic_commencement":true,"highest_priority":0,"may_take_over":true}}
4	2026-12-24 17:52:42.466509+00	ops	rest	127.0.0.1	created	users	sip:cab18@iwf.example.org	\N	{"home":"gsmr","numbers":["81230018"],"designated_number":null,"imsi":null,"share_location":true,"share_location_with":{},"permissions":{"may_call":true,"may_be_called":true,"automatic_commencement":true,"highest_priority":0,"may_take_over":true}}
5	2026-12-24 17:52:42.483654+00	ops	rest	127.0.0.1	created	aliases	sip:signaller@mc.example.org	\N	{"home":"mcptt","number":"71234501","holders":[],"holders_expire_at":null,"temporary":false,"allowed_callers":null,"allowed_callees":null,"first_to_answer":false}
6	2026-12-24 17:52:42.512602+00	ops	rest	127.0.0.1	created	rules	drivers	\N	{"kind":"alias","home":"gsmr","number":"2{train:5-8}01","uri":"sip:driver.{train}@iwf.example.org","share_location":null,"share_location_with":{},"permissions":{"may_call":true,"may_be_called":true,"automatic_commencement":true,"highest_priority":0,"may_take_over":true},"allowed_callers":null,"allowed_callees":null,"first_to_answer":false,"mode":"prearranged","members":[],"may_end":[]}
7	2026-12-24 17:52:42.539344+00	ops	rest	127.0.0.1	created	groups	sip:rec@iwf.example.org	\N	{"home":"gsmr","number":"5012345299","mode":"prearranged","members":["sip:ann@mc.example.org"],"may_end":[],"gateway_id":null}
\.


--
-- Data for Name: call_records; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.call_records (started_at, id, outcome, emergency, names, record, true_as_of) FROM stdin;
2026-12-24 17:52:42.599+00	004280ee36645b10	answered	f	004280ee36645b10 04981110001 04981230017 a3924b10e3f13d050638929570ba097f e3a55f00323d82b6 sip:ann@mc.example.org sip:cab17@iwf.example.org	{"id":"004280ee36645b10","kind":"private","from":"gsmr","started_at":"2026-12-24T17:52:42.599Z","answered_at":"2026-12-24T17:52:42.601Z","ended_at":"2026-12-24T17:52:42.603Z","caller":{"id":"sip:cab17@iwf.example.org","alias":null,"number":"04981230017","functional_number":null,"private":false},"callee":{"id":"sip:ann@mc.example.org","alias":null,"number":"04981110001","functional_number":null,"private":false},"group":null,"rule":null,"priority":4,"emergency":false,"outcome":"answered","released_by":"gsmr","cause":"normal","q850":16,"explanation":"the call was hung up","legs":[{"id":"sip:cab17@iwf.example.org","alias":null,"number":"04981230017","functional_number":null,"private":false,"side":"gsmr","system":"de","sip_call_id":"e3a55f00323d82b6","answered":true,"codec":"PCMA","location":null,"packets_received":0,"packets_lost":0,"jitter_ms":null},{"id":"sip:ann@mc.example.org","alias":null,"number":"04981110001","functional_number":null,"private":false,"side":"mcptt","system":"national","sip_call_id":"a3924b10e3f13d050638929570ba097f","answered":true,"codec":"AMR-WB","location":null,"packets_received":0,"packets_lost":0,"jitter_ms":null}]}	9000-01-01 00:00:00+00
\.


--
-- Data for Name: call_traces; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.call_traces (started_at, id, trace) FROM stdin;
2026-12-24 17:52:42.599+00	004280ee36645b10	{"legs":[{"side":"gsmr","system":"de","party":"sip:cab17@iwf.example.org"},{"side":"mcptt","system":"national","party":"sip:ann@mc.example.org"}],"steps":[{"ms":0,"kind":"sip","leg":0,"way":"in","label":"INVITE"},{"ms":0,"kind":"note","label":"81230017 calls 81110001 at priority 4"},{"ms":0,"kind":"note","label":"Routed to sip:ann@mc.example.org in national, as listed"},{"ms":0,"kind":"sip","leg":1,"way":"out","label":"INVITE","notes":["Answer-Mode: Manual","Resource-Priority: mcpttp.0"]},{"ms":0,"kind":"sip","leg":0,"way":"out","label":"100 Trying"},{"ms":1,"kind":"sip","leg":1,"way":"in","label":"200 Response"},{"ms":1,"kind":"sip","leg":1,"way":"out","label":"ACK"},{"ms":1,"kind":"sip","leg":0,"way":"out","label":"200 OK"},{"ms":2,"kind":"sip","leg":0,"way":"in","label":"ACK"},{"ms":3,"kind":"sip","leg":0,"way":"in","label":"BYE"},{"ms":3,"kind":"note","label":"Ended by the GSM-R side: the call was hung up (cause 16)"},{"ms":3,"kind":"sip","leg":1,"way":"out","label":"BYE","notes":["cause 16: Normal call clearing"]},{"ms":3,"kind":"sip","leg":0,"way":"out","label":"200 OK (BYE)"},{"ms":4,"kind":"sip","leg":1,"way":"in","label":"200 Response (BYE)"}]}
\.


--
-- Data for Name: checkpoints; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.checkpoints (term, id, state) FROM stdin;
\.


--
-- Data for Name: claims; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.claims (name, collection, id) FROM stdin;
81110001	users	sip:ann@mc.example.org
sip:ann@mc.example.org	users	sip:ann@mc.example.org
81110002	users	sip:bob@mc.example.org
sip:bob@mc.example.org	users	sip:bob@mc.example.org
81230017	users	sip:cab17@iwf.example.org
sip:cab17@iwf.example.org	users	sip:cab17@iwf.example.org
81230018	users	sip:cab18@iwf.example.org
sip:cab18@iwf.example.org	users	sip:cab18@iwf.example.org
71234501	aliases	sip:signaller@mc.example.org
sip:signaller@mc.example.org	aliases	sip:signaller@mc.example.org
5012345299	groups	sip:rec@iwf.example.org
sip:rec@iwf.example.org	groups	sip:rec@iwf.example.org
\.


--
-- Data for Name: confirmations; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.confirmations (id, received_at, network, calling_line, functional_number, by_initiator, group_call_reference, priority, duration_seconds, ended_seconds_ago, termination) FROM stdin;
\.


--
-- Data for Name: deletions; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.deletions (collection, id, version) FROM stdin;
\.


--
-- Data for Name: directory_state; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.directory_state (singleton, version, forgotten_through) FROM stdin;
t	7	0
\.


--
-- Data for Name: groups; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.groups (id, version, home, number, mode, members, may_end, gateway_id) FROM stdin;
sip:rec@iwf.example.org	7	gsmr	5012345299	prearranged	{sip:ann@mc.example.org}	{}	\N
\.


--
-- Data for Name: regroups; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.regroups (id, version, groups) FROM stdin;
\.


--
-- Data for Name: rules; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.rules (id, version, kind, home, number, uri, share_location, share_location_with, permissions, allowed_callers, allowed_callees, first_to_answer, mode, members, may_end) FROM stdin;
drivers	6	alias	gsmr	2{train:5-8}01	sip:driver.{train}@iwf.example.org	\N	{}	{"may_call": true, "may_be_called": true, "may_take_over": true, "highest_priority": 0, "automatic_commencement": true}	\N	\N	f	prearranged	{}	{}
\.


--
-- Data for Name: terms; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.terms (id, pair, seen_at) FROM stdin;
\.


--
-- Data for Name: users; Type: TABLE DATA; Schema: public; Owner: railbridge
--

COPY public.users (id, version, home, numbers, designated_number, share_location, share_location_with, permissions, imsi) FROM stdin;
sip:ann@mc.example.org	1	mcptt	{81110001}	\N	\N	{}	{"may_call": true, "may_be_called": true, "may_take_over": true, "highest_priority": 0, "automatic_commencement": true}	\N
sip:bob@mc.example.org	2	mcptt	{81110002}	\N	t	{}	{"may_call": true, "may_be_called": true, "may_take_over": true, "highest_priority": 0, "automatic_commencement": true}	\N
sip:cab17@iwf.example.org	3	gsmr	{81230017}	\N	\N	{}	{"may_call": true, "may_be_called": true, "may_take_over": true, "highest_priority": 0, "automatic_commencement": true}	\N
sip:cab18@iwf.example.org	4	gsmr	{81230018}	\N	t	{}	{"may_call": true, "may_be_called": true, "may_take_over": true, "highest_priority": 0, "automatic_commencement": true}	\N
\.


--
-- Name: audit_id_seq; Type: SEQUENCE SET; Schema: public; Owner: railbridge
--

SELECT pg_catalog.setval('public.audit_id_seq', 7, true);


--
-- Name: confirmations_id_seq; Type: SEQUENCE SET; Schema: public; Owner: railbridge
--

SELECT pg_catalog.setval('public.confirmations_id_seq', 1, false);


--
-- Name: _sqlx_migrations _sqlx_migrations_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public._sqlx_migrations
    ADD CONSTRAINT _sqlx_migrations_pkey PRIMARY KEY (version);


--
-- Name: aliases aliases_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.aliases
    ADD CONSTRAINT aliases_pkey PRIMARY KEY (id);


--
-- Name: audit audit_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.audit
    ADD CONSTRAINT audit_pkey PRIMARY KEY (id);


--
-- Name: call_records call_records_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.call_records
    ADD CONSTRAINT call_records_pkey PRIMARY KEY (id);


--
-- Name: call_traces call_traces_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.call_traces
    ADD CONSTRAINT call_traces_pkey PRIMARY KEY (started_at, id);


--
-- Name: checkpoints checkpoints_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.checkpoints
    ADD CONSTRAINT checkpoints_pkey PRIMARY KEY (term, id);


--
-- Name: claims claims_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.claims
    ADD CONSTRAINT claims_pkey PRIMARY KEY (name);


--
-- Name: confirmations confirmations_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.confirmations
    ADD CONSTRAINT confirmations_pkey PRIMARY KEY (id);


--
-- Name: deletions deletions_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.deletions
    ADD CONSTRAINT deletions_pkey PRIMARY KEY (collection, id);


--
-- Name: directory_state directory_state_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.directory_state
    ADD CONSTRAINT directory_state_pkey PRIMARY KEY (singleton);


--
-- Name: groups groups_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.groups
    ADD CONSTRAINT groups_pkey PRIMARY KEY (id);


--
-- Name: regroups regroups_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.regroups
    ADD CONSTRAINT regroups_pkey PRIMARY KEY (id);


--
-- Name: rules rules_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.rules
    ADD CONSTRAINT rules_pkey PRIMARY KEY (id);


--
-- Name: terms terms_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.terms
    ADD CONSTRAINT terms_pkey PRIMARY KEY (id);


--
-- Name: users users_pkey; Type: CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.users
    ADD CONSTRAINT users_pkey PRIMARY KEY (id);


--
-- Name: aliases_holders_expire_at_idx; Type: INDEX; Schema: public; Owner: railbridge
--

CREATE INDEX aliases_holders_expire_at_idx ON public.aliases USING btree (holders_expire_at) WHERE (holders_expire_at IS NOT NULL);


--
-- Name: aliases_version_idx; Type: INDEX; Schema: public; Owner: railbridge
--

CREATE INDEX aliases_version_idx ON public.aliases USING btree (version);


--
-- Name: call_records_started_at_id_idx; Type: INDEX; Schema: public; Owner: railbridge
--

CREATE INDEX call_records_started_at_id_idx ON public.call_records USING btree (started_at, id);


--
-- Name: claims_id_idx; Type: INDEX; Schema: public; Owner: railbridge
--

CREATE INDEX claims_id_idx ON public.claims USING btree (id);


--
-- Name: deletions_version_idx; Type: INDEX; Schema: public; Owner: railbridge
--

CREATE INDEX deletions_version_idx ON public.deletions USING btree (version);


--
-- Name: groups_version_idx; Type: INDEX; Schema: public; Owner: railbridge
--

CREATE INDEX groups_version_idx ON public.groups USING btree (version);


--
-- Name: users_version_idx; Type: INDEX; Schema: public; Owner: railbridge
--

CREATE INDEX users_version_idx ON public.users USING btree (version);


--
-- Name: checkpoints checkpoints_term_fkey; Type: FK CONSTRAINT; Schema: public; Owner: railbridge
--

ALTER TABLE ONLY public.checkpoints
    ADD CONSTRAINT checkpoints_term_fkey FOREIGN KEY (term) REFERENCES public.terms(id) ON DELETE CASCADE;


--
-- PostgreSQL database dump complete
--

\unrestrict MuSHctyDRPD0GChcv2F185Aci0Mr4htjg4jJzTO3HJ0cQfQXkWTpDjG29TvgHFd


// What the console reads of the API. /api/v1/openapi.json describes all of it.

export type Side = "mcptt" | "gsmr";
export type Child = Node | string | number | null | undefined | false | Child[];
export type Entry = { id: string } & Record<string, unknown>;

/** What a page is given. The signal fires when the user goes elsewhere. */
export interface Visit {
  path: string[];
  query: URLSearchParams;
  signal: AbortSignal;
  mayWrite: boolean;
}

export interface Page<T> {
  items: T[];
  next: string | null;
}

export interface Party {
  id: string | null;
  alias: string | null;
  number: string | null;
  functional_number: string | null;
}

export interface Leg extends Party {
  side: Side;
  system: string;
  sip_call_id: string;
  codec: string | null;
  location: string | null;
  talking?: boolean;
  name?: string;
  /** In a record, and in a live group call. */
  answered?: boolean;
  joined?: boolean;
  rtp_local: string | null;
  rtp_remote: string | null;
  packets_received: number;
  packets_sent: number;
  packets_lost: number;
  packets_discarded?: Record<string, number>;
  discarded_from?: string;
  jitter_ms: number | null;
  level_dbov: number | null;
  unheard?: string;
  protection?: { speech: string; floor_control?: boolean; xml?: string };
}

export interface TextRecord {
  received_at: string;
  system: string;
  sender: Party;
  addressee: Party;
  group: string | null;
  outcome: string;
  explanation: string | null;
  characters: number;
  replaced: number;
  recipients: { outcome: string }[];
  text?: string;
}

export interface Key {
  id: string;
  valid_from: string | null;
  valid_to: string | null;
  state: "in_force" | "future" | "past" | "revoked";
}

export interface ProtectedSystem {
  name: string;
  policy: string;
  emergency_in_the_clear: boolean;
  floor_control: boolean;
  xml: string;
  certificates: Key[];
  spks: Key[];
}

export type LiveCall = { id: string; state: string; priority: number; emergency: boolean; age_seconds: number } & (
  | { kind: "private"; caller: Leg; callee: Leg; diversions?: Diversion[] }
  | {
      kind: "group";
      group: string;
      name?: string;
      ad_hoc_groups?: string[];
      participants: Leg[];
      emergencies?: Emergency[];
    }
);

export interface Diversion {
  kind: "forwarding" | "transfer";
  by: Party;
  to: Party;
  outcome: "under_way" | "connected" | "handed_over" | "failed";
  cause: string | null;
}

export interface Emergency {
  raised_at: string;
  raised_by: Party;
  from: Side;
  reached_other_network: boolean;
  parties: {
    name: string;
    side: Side;
    system: string;
    state: "in" | "calling" | "hung_up" | "declined" | "given_up";
    reached_after_ms: number | null;
    attempts: number;
    cause: string | null;
  }[];
}

export interface CallRecord {
  id: string;
  from: Side;
  started_at: string;
  answered_at: string | null;
  ended_at: string;
  caller: Party;
  callee: Party;
  caller_name?: string;
  caller_note?: string;
  callee_name?: string;
  callee_note?: string;
  one_way_speech: boolean;
  group: string | null;
  rule: string | null;
  priority: number;
  emergency: boolean;
  outcome: string;
  released_by: Side | "gateway";
  q850: number;
  explanation: string;
  legs: Leg[];
  ad_hoc_groups?: string[];
  diversions?: Diversion[];
  follows?: string;
  emergencies?: Emergency[];
}

export interface Step {
  ms: number;
  kind: "sip" | "floor" | "signal" | "note";
  leg?: number;
  way?: "in" | "out";
  label: string;
  notes?: string[];
  message?: { at: string; transport: string; from: string; to: string; text: string };
}

export interface Trace {
  legs: { side: Side; system: string; party: string }[];
  steps: Step[];
}

export interface Status {
  version: string;
  status: string;
  database: string;
  alarms: { kind: string; summary: string; detail: string; since: string }[];
  token: string;
  may_write: boolean;
  calls_active: number;
  peers: { side: Side; system: string; peer: string; addresses: string[]; up: boolean }[];
  directory: Record<string, number>;
  spooled_bytes: number;
}

export interface Finding {
  severity: "critical" | "warning";
  subject: string;
  problem: string;
  remedy: string;
}

export interface Readiness {
  ready: boolean;
  standby: boolean;
  findings: Finding[];
}

export interface Failure {
  outcome: string;
  calls: number;
  emergencies: number;
  last_id: string;
  last_at: string;
  last_explanation: string;
}

export interface Affiliation {
  group: string;
  gateway_id: string;
  system: string;
  state: "affiliated" | "pending" | "failed";
  reason: string | null;
}

export interface Owner {
  is_exact: boolean;
  kind: "user" | "alias" | "group";
  id: string;
  home: Side;
  number: string;
  meaning: string | null;
  name: string | null;
  note: string | null;
  rule: string | null;
  holders: string[];
}

export interface AuditEntry {
  at: string;
  actor: string;
  via: string;
  address: string | null;
  action: string;
  collection: string;
  entry: string;
  before: Record<string, unknown> | null;
  after: Record<string, unknown> | null;
}

export interface Mistake {
  row: number | null;
  column: string | null;
  problem: string;
}

export interface Difference {
  dry_run: boolean;
  added: number;
  changed: number;
  removed: number;
  unchanged: number;
  ignored_columns: string[];
  sheet?: string;
  encoding?: string;
  warnings: Finding[];
  changes: { action: string; id: string; row: number | null; cells: { column: string; from: string; to: string }[] }[];
}

export interface Field {
  name: string;
  form: "text" | "prose" | "choice" | "flag" | "maybe" | "level" | "list" | "optional list" | "exceptions";
  hint?: string;
  choices?: string[];
  /** The field of the entry that this one is nested in. */
  parent?: string;
  /** For a rule: the kind of range that has this field. */
  kind?: string;
  initial?: unknown;
}

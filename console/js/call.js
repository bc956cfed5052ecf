// One call, live or ended: how it went, its legs and its ladder.

/** @import { CallRecord, Child, Leg, LiveCall, Trace, Visit } from "./types" */
import { find, request, save } from "./api.js";
import { diversions } from "./diversions.js";
import { actionButton, badge, el, refreshing, table } from "./dom.js";
import { emergency } from "./emergency.js";
import { ladder } from "./ladder.js";
import { speechTable, unheard } from "./speech.js";
import {
  SIDES,
  allNames,
  capitalised,
  duration,
  outcome,
  shortName,
  spaced,
  talkTime,
  time,
  urgency,
} from "./words.js";

/**
 * @param {Child} verdict
 * @param {Record<string, Child>} facts
 */
function summary(verdict, facts) {
  const known = Object.entries(facts).filter(([, value]) => value !== null);
  const list = known.map(([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value)));
  return el(
    "div",
    { className: "card" },
    el("p", { className: "verdict" }, verdict),
    el("dl", { className: "facts" }, list),
  );
}

/** @param {Leg} leg */
function answerBadge({ answered, joined }) {
  if (joined !== undefined) return joined ? badge("in the call", "good") : badge("being called", "warn");
  return answered !== undefined && (answered ? badge("answered", "good") : badge("not answered", "warn"));
}

/**
 * @param {string} shown
 * @param {string} [name]
 * @param {string} [note]
 */
function named(shown, name, note) {
  return [name ? `${name} (${shown})` : shown, note && el("div", { className: "faint" }, note)];
}

/** @param {Leg[]} legs */
function legTable(legs) {
  const rows = legs.map((leg) => [
    allNames(leg, leg.name),
    [answerBadge(leg), leg.talking && badge("talking", "good")],
    `${SIDES[leg.side]} ${leg.system}`,
    leg.location && spaced(leg.location),
    leg.sip_call_id,
  ]);
  return table(["Party", "State", "System", "Position", "SIP Call-ID"], rows);
}

/**
 * @param {Leg[]} legs
 * @param {Trace | null} trace
 */
function details(legs, trace) {
  const steps = trace ? ladder(trace) : el("p", { className: "faint" }, "The trace is no longer kept.");
  return [unheard(legs), el("h2", {}, "What happened"), steps, el("h2", {}, "Legs"), legTable(legs), speechTable(legs)];
}

/** @param {CallRecord} record */
async function ended(record) {
  const facts = {
    Caller: named(shortName(record.caller), record.caller_name, record.caller_note),
    Callee: named(record.group ?? shortName(record.callee), record.callee_name, record.callee_note),
    "Ad hoc group": record.ad_hoc_groups?.join(", ") ?? null,
    "Transferred from": record.follows ? el("a", { href: `#/call/${record.follows}` }, record.follows) : null,
    Started: time(record.started_at),
    Talked: talkTime(record),
    Priority: urgency(record),
    Rule: record.rule && el("a", { href: `#/rules/${encodeURIComponent(record.rule)}` }, record.rule),
    "Ended by": SIDES[record.released_by],
    "Q.850 cause": record.q850,
  };
  const verdict = [outcome(record), ` ${capitalised(record.explanation)}.`];
  return [
    summary(verdict, facts),
    (record.emergencies ?? []).map(emergency),
    diversions(record.diversions),
    details(record.legs, await find(`call-records/${record.id}/trace`)),
  ];
}

/** @param {LiveCall} call */
async function running(call) {
  const facts = {
    Group: call.kind === "group" ? named(call.group, call.name) : null,
    "Ad hoc group": (call.kind === "group" && call.ad_hoc_groups?.join(", ")) || null,
    Priority: urgency(call),
    Age: duration(call.age_seconds),
  };
  const legs = call.kind === "group" ? call.participants : [call.caller, call.callee];
  return [
    summary([badge(call.state, "good"), " The call is live."], facts),
    call.kind === "group" ? (call.emergencies ?? []).map(emergency) : diversions(call.diversions),
    details(legs, await find(`calls/${call.id}/trace`)),
  ];
}

/** @param {Visit} visit */
export async function call({ path, signal, mayWrite }) {
  const [id, failure] = [encodeURIComponent(path[1] ?? ""), el("div")];
  const release = actionButton("Release the call", "danger", failure, async () => {
    if (confirm("Release this call for all its parties?")) await request(`calls/${id}`, { method: "DELETE" });
  });
  const capture = actionButton("Download for Wireshark", "", failure, () =>
    save(`call-records/${id}/pcap`, `${id}.pcap`),
  );
  const bar = el("div", { className: "bar" }, release, capture);
  /** @type {CallRecord | null} */
  let record = null;
  const render = async () => {
    /** @type {LiveCall | null} */
    const live = await find(`calls/${id}`);
    record = live ? null : await find(`call-records/${id}`);
    [release.hidden, capture.hidden] = [!(live && mayWrite), record === null];
    if (live) return running(live);
    return record
      ? ended(record)
      : el("p", {}, "This call is not live, and has no record. One comes a second after its end.");
  };
  return [el("h1", {}, `Call ${path[1] ?? ""}`), bar, failure, await refreshing(signal, render, () => record !== null)];
}

// The records of the calls that have ended.

/** @import { CallRecord, Visit } from "./types" */
import { download } from "./api.js";
import { actionButton, el, labelled, queryForm, select } from "./dom.js";
import { pagedTable, searchBox } from "./list.js";
import { SIDES, allNames, outcome, spaced, talkTime, time, urgency } from "./words.js";

/** @param {CallRecord} record */
function row(record) {
  return [
    el("a", { href: `#/call/${record.id}` }, time(record.started_at)),
    SIDES[record.from],
    allNames(record.caller, record.caller_name),
    record.group
      ? [record.callee_name ?? record.group, el("small", {}, record.callee_name && record.group)]
      : allNames(record.callee, record.callee_name),
    urgency(record),
    talkTime(record),
    [outcome(record), el("small", {}, record.explanation)],
  ];
}

/** @param {Visit} visit */
export async function history({ query }) {
  // The form has local times, and the API takes them with their zone.
  const [filter, failure] = [new URLSearchParams(query), el("div")];
  const period = ["from", "to"].map((name) => {
    const value = query.get(name) ?? "";
    if (value) filter.set(name, new Date(value).toISOString());
    return labelled(`Started ${name === "to" ? "before" : name}`, el("input", { type: "datetime-local", name, value }));
  });
  /** @type {[string, string][]} */
  const outcomes = [
    ["", "any"],
    ["failed", "failed"],
    ["answered", "answered"],
    ["cancelled", "cancelled"],
  ];
  const chosen = query.get("outcome") ?? "";
  if (!outcomes.some(([value]) => value === chosen)) outcomes.push([chosen, spaced(chosen)]);
  const form = queryForm(
    "history",
    searchBox(query, "Name, identity, number or Call-ID"),
    period,
    labelled("Outcome", select("outcome", outcomes, chosen)),
    labelled(
      "Calls",
      select(
        "emergency",
        [
          ["", "all"],
          ["true", "emergencies"],
        ],
        query.get("emergency") ?? "",
      ),
    ),
    el("button", { className: "primary" }, "Search"),
    actionButton("Export CSV", "", failure, () => download("call-records", filter)),
  );
  const headings = ["Started", "From", "Caller", "Callee", "Priority", "Talked", "Outcome"];
  return [el("h1", {}, "History"), form, failure, await pagedTable("call-records", filter, headings, row)];
}

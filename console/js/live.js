// The calls that are up.

/** @import { LiveCall, Page, Visit } from "./types" */
import { get } from "./api.js";
import { badge, el, queryForm, refreshing, table } from "./dom.js";
import { searchBox } from "./list.js";
import { allNames, duration, urgency } from "./words.js";

/** @param {LiveCall} call */
function row(call) {
  const parties =
    call.kind === "private"
      ? [allNames(call.caller, call.caller.name), allNames(call.callee, call.callee.name)]
      : [`${call.participants.length} participants`, call.name ?? call.group];
  const state = badge(call.state, call.state === "connected" ? "good" : "warn");
  return [
    el("a", { href: `#/call/${call.id}` }, call.id),
    ...parties,
    urgency(call),
    state,
    duration(call.age_seconds),
  ];
}

/** @param {Visit} visit */
export async function live({ query, signal }) {
  const render = async () => {
    /** @type {Page<LiveCall>} */
    const { items, next } = await get(`calls?${query}`);
    if (items.length === 0) return el("p", { className: "faint" }, "No such call is up.");
    const rows = items.sort((one, other) => one.age_seconds - other.age_seconds).map(row);
    const rest = next !== null && el("p", { className: "faint" }, "There are more. Search to narrow them down.");
    return [table(["Call", "Caller", "Callee", "Priority", "State", "Age"], rows), rest];
  };
  const search = queryForm("live", searchBox(query, "Identity, number or Call-ID"), el("button", {}, "Search"));
  return [el("h1", {}, "Live calls"), search, await refreshing(signal, render)];
}

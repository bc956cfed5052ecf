// Our affiliations to the groups that are homed in MCPTT.

/** @import { Affiliation, Visit } from "./types" */
import { badge, el, queryForm } from "./dom.js";
import { pagedTable, searchBox } from "./list.js";

const TONES = { affiliated: "good", pending: "warn", failed: "bad" };

/** @param {Affiliation} affiliation */
function row({ group, gateway_id, system, state, reason }) {
  return [group, [badge(state, TONES[state]), el("small", {}, reason)], system, gateway_id];
}

/** @param {Visit} visit */
export async function affiliations({ query }) {
  const hint =
    "GSM-R gets the calls of a group that is homed in MCPTT only while its host has confirmed our affiliation.";
  return [
    el("h1", {}, "Affiliations"),
    el("p", { className: "faint" }, hint),
    queryForm("affiliations", searchBox(query, "Group, or a state such as failed"), el("button", {}, "Search")),
    await pagedTable("affiliations", query, ["Group", "State", "Host", "Our ID"], row),
  ];
}

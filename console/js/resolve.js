// The dry run: how a call would be routed.

/** @import { Finding, Visit } from "./types" */
import { get } from "./api.js";
import { badge, el, labelled, problem, queryForm, select } from "./dom.js";
import { findingList } from "./readiness.js";

/** @param {URLSearchParams} query */
async function explanation(query) {
  /** @type {{ routable: boolean, peers_down: boolean, explanation: string[], warnings: Finding[] }} */
  const { routable, peers_down, explanation, warnings } = await get(`resolve?${query}`);
  const what = query.get("service") === "text" ? "The text" : "The call";
  const routed = warnings.some(({ severity }) => severity === "critical")
    ? badge(`${what} would fail`, "bad")
    : badge(`${what} would be routed`, warnings.length > 0 ? "warn" : "good");
  return el(
    "div",
    { className: "card" },
    routable ? routed : badge(`${what} would be refused`, "bad"),
    peers_down && badge("No peer is up to take it", "bad"),
    el(
      "ol",
      {},
      explanation.map((step) => el("li", {}, step)),
    ),
    findingList(warnings),
  );
}

/** @param {Visit} visit */
export async function resolve({ query }) {
  /** @type {(name: string, caption: string) => HTMLElement} */
  const box = (name, caption) => labelled(caption, el("input", { type: "text", name, value: query.get(name) ?? "" }));
  const form = queryForm(
    "resolve",
    box("callee", "Callee: a number from GSM-R, or a URI from MCPTT"),
    box("criteria", "Or the criteria of an ad hoc call from MCPTT"),
    box("caller", "Caller (optional)"),
    box("caller_alias", "Caller's alias (optional)"),
    box("network", "GSM-R network (optional)"),
    labelled(
      "Service",
      select(
        "service",
        [
          ["", "Call"],
          ["text", "Text message"],
        ],
        query.get("service") ?? "",
      ),
    ),
    labelled(
      "Priority",
      select(
        "priority",
        ["4", "3", "2", "1", "0"].map((it) => [it, it]),
        query.get("priority") ?? "4",
      ),
    ),
    el("button", { className: "primary" }, "Explain"),
  );
  const isAsked = query.has("callee") || query.has("criteria");
  return [el("h1", {}, "Dry run"), form, isAsked && (await explanation(query).catch(problem))];
}

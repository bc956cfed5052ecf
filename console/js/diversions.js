// The chain of a private call's forwardings and transfers.

/** @import { Diversion } from "./types" */
import { badge, el, table } from "./dom.js";
import { capitalised, shortName, spaced } from "./words.js";

/** @param {Diversion} link */
function row({ kind, by, to, outcome, cause }) {
  const tone = outcome === "failed" ? "bad" : outcome === "connected" ? "good" : "warn";
  return [capitalised(kind), shortName(by), shortName(to), badge(spaced(outcome), tone), cause && capitalised(cause)];
}

/** @param {Diversion[]} [chain] */
export function diversions(chain = []) {
  return chain.length > 0 && [el("h2", {}, "Passed on"), table(["How", "By", "To", "Outcome", "Why"], chain.map(row))];
}

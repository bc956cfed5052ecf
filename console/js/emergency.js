// How an emergency in a group call has fared.

/** @import { Emergency } from "./types" */
import { badge, el, table } from "./dom.js";
import { SIDES, capitalised, shortName, spaced, time } from "./words.js";

/** @param {Emergency["parties"][number]} party */
function row(party) {
  const isMissing = party.state === "calling" || party.state === "given_up";
  return [
    party.name,
    `${SIDES[party.side]} ${party.system}`,
    badge(spaced(party.state), isMissing ? "bad" : party.state === "in" ? "good" : "warn"),
    party.reached_after_ms === null ? "never" : `after ${party.reached_after_ms} ms`,
    party.attempts,
    party.cause && capitalised(party.cause),
  ];
}

/** @param {Emergency} outcome */
export function emergency(outcome) {
  const verdict = outcome.reached_other_network
    ? badge("reached the other network", "good")
    : badge("has not reached the other network", "bad");
  const raised = [
    ` Raised by ${shortName(outcome.raised_by)} in ${SIDES[outcome.from]}, `,
    time(outcome.raised_at),
    ".",
  ];
  const absentFirst = [...outcome.parties].sort(
    (one, other) => Number(one.state === "in") - Number(other.state === "in"),
  );
  return [
    el("h2", {}, "Emergency"),
    el("p", {}, verdict, raised),
    table(["Party", "System", "State", "Reached", "Times called", "Why not in the call"], absentFirst.map(row)),
  ];
}

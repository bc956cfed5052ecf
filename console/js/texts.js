// The records of text messages.

/** @import { TextRecord, Visit } from "./types" */
import { badge, el, queryForm } from "./dom.js";
import { pagedTable, searchBox } from "./list.js";
import { shortName, spaced, time } from "./words.js";

/** @type {Record<string, string>} */
const TONES = { read: "good", delivered: "good", passed_on: "", waiting: "warn" };

/** @param {TextRecord} record */
function row({ received_at, system, sender, addressee, group, outcome, explanation, recipients, ...size }) {
  const reached = recipients.filter((recipient) => TONES[recipient.outcome] !== undefined).length;
  const length = [`${size.characters} characters`, size.replaced > 0 && `${size.replaced} replaced`];
  return [
    time(received_at),
    [shortName(sender), el("small", {}, system)],
    [group ?? shortName(addressee), el("small", {}, recipients.length > 1 && `${reached} of ${recipients.length}`)],
    [badge(spaced(outcome), TONES[outcome] ?? "bad"), el("small", {}, explanation)],
    [size.text, el("small", {}, length.filter(Boolean).join(", "))],
  ];
}

/** @param {Visit} visit */
export async function texts({ query }) {
  return [
    el("h1", {}, "Texts"),
    el("p", { className: "faint" }, "“Passed on” means that the other network has taken it, and has reported no more."),
    queryForm("texts", searchBox(query, "Identity, number, or an outcome such as failed"), el("button", {}, "Search")),
    await pagedTable("text-records", query, ["Time", "From", "To", "Outcome", "Text"], row),
  ];
}

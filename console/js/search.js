// Who has a number, an identity or a name, by entry or by rule.

/** @import { Owner, Visit } from "./types" */
import { get } from "./api.js";
import { el, queryForm, table } from "./dom.js";
import { searchBox } from "./list.js";
import { SIDES } from "./words.js";

const COLLECTIONS = { user: "users", alias: "aliases", group: "groups" };

/** @param {Owner} owner */
function row({ kind, id, home, number, meaning, name, note, rule, holders }) {
  const href = rule ? `#/rules/${encodeURIComponent(rule)}` : `#/${COLLECTIONS[kind]}/${encodeURIComponent(id)}`;
  return [
    [el("a", { href }, id), el("small", {}, rule ? `${kind}, by rule ${rule}` : `${kind}, listed`)],
    [name, el("small", {}, note)],
    [number, el("small", {}, meaning)],
    SIDES[home],
    holders.join(", "),
  ];
}

/** @param {Owner[]} owners */
function ownerTable(owners) {
  return table(["Identity", "Name", "Number", "Home", "Holders"], owners.map(row));
}

/**
 * @param {string} q
 * @returns {Promise<{ items: Owner[], has_more: boolean }>}
 */
function find(q) {
  return get(`search?${new URLSearchParams({ q })}`);
}

/**
 * For a list that cannot show it: whoever has exactly this, by a rule or in another table.
 * @param {string} q
 * @param {string} collection
 */
export async function ownersElsewhere(q, collection) {
  const { items } = await find(q);
  const elsewhere = items.filter((it) => it.is_exact && (it.rule !== null || COLLECTIONS[it.kind] !== collection));
  return elsewhere.length > 0 && [el("h2", {}, `Who has ${q}`), ownerTable(elsewhere)];
}

/** @param {Visit} visit */
export async function search({ query }) {
  const form = queryForm("search", searchBox(query, "Number, identity or name"), el("button", {}, "Search"));
  const q = query.get("q");
  if (!q) return [el("h1", {}, "Who is it?"), form];
  const { items, has_more } = await find(q);
  return [
    el("h1", {}, "Who is it?"),
    form,
    items.length > 0 ? ownerTable(items) : el("p", { className: "faint" }, "No entry and no rule has that."),
    has_more && el("p", { className: "faint" }, "There are more. Narrow the search."),
  ];
}

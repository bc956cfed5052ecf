// The list of one table of the directory.

/** @import { Entry, Visit } from "./types" */
import { download } from "./api.js";
import { actionButton, el, go, queryForm } from "./dom.js";
import { editor, lastWarnings } from "./editor.js";
import { TABLES } from "./fields.js";
import { pagedTable, searchBox } from "./list.js";
import { findingList } from "./readiness.js";
import { ownersElsewhere } from "./search.js";
import { capitalised, spaced } from "./words.js";

const MAX_SHOWN = 3;

/** @param {unknown} value */
function cell(value) {
  if (!Array.isArray(value)) return String(value ?? "");
  const rest = value.length > MAX_SHOWN ? ` and ${value.length - MAX_SHOWN} more` : "";
  return value.slice(0, MAX_SHOWN).join(", ") + rest;
}

/** @param {Visit} visit */
export async function directory({ path: [name = "", id], query, mayWrite }) {
  const table = TABLES[name];
  if (!table) return null;
  if (id !== undefined) return editor(name, table, id || undefined, mayWrite);

  const failure = el("div");
  const bar = queryForm(
    name,
    searchBox(query, "Identity, number or name"),
    el("button", {}, "Search"),
    actionButton("Export CSV", "", failure, () => download(name)),
    mayWrite &&
      el("button", { type: "button", className: "primary", onclick: () => go(`#/${name}/`) }, `New ${table.noun}`),
  );
  /** @param {Entry} entry */
  const row = (entry) => [
    [
      el("a", { href: `#/${name}/${encodeURIComponent(entry.id)}` }, entry.id),
      el("small", {}, [entry.name, entry.note].filter(Boolean).join(" · ")),
    ],
    ...table.columns.map((column) => cell(entry[column])),
  ];
  const headings = [table.noun, ...table.columns].map(spaced).map(capitalised);
  const [q, warnings] = [query.get("q"), findingList(lastWarnings.splice(0))];
  const elsewhere = q !== null && (await ownersElsewhere(q, name));
  return [
    el("h1", {}, capitalised(name)),
    warnings && el("div", { className: "card" }, "It is saved. But:", warnings),
    bar,
    failure,
    await pagedTable(name, query, headings, row, elsewhere ? "It is not listed here." : undefined),
    elsewhere,
  ];
}

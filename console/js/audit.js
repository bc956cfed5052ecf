// Who changed what.

/** @import { AuditEntry, Visit } from "./types" */
import { el, queryForm } from "./dom.js";
import { pagedTable, searchBox } from "./list.js";
import { spaced, time } from "./words.js";

/** @param {unknown} value */
function shown(value) {
  if (value === null || value === undefined) return "";
  if (Array.isArray(value)) return value.length > 0 ? value.join(", ") : "none";
  return typeof value === "object"
    ? Object.entries(value)
        .sort()
        .map((pair) => pair.join("="))
        .join(", ")
    : String(value);
}

/** @param {AuditEntry} entry */
function changes({ before, after }) {
  const fields = Object.keys({ ...before, ...after }).map((name) => [
    name,
    shown(before?.[name]),
    shown(after?.[name]),
  ]);
  const differing = fields.filter(([, from, to]) => from !== to);
  if (before && after)
    return differing.map(([name, from, to]) => el("div", {}, `${name}: ${from || "unset"} → ${to || "unset"}`));
  return el("small", {}, differing.map(([name, from, to]) => `${name}: ${from}${to}`).join("; "));
}

/** @param {AuditEntry} entry */
function row(entry) {
  const who = [entry.actor, el("small", {}, `${spaced(entry.via)} ${entry.address ?? ""}`)];
  return [time(entry.at), who, entry.action, [entry.entry, el("small", {}, entry.collection)], changes(entry)];
}

/** @param {Visit} visit */
export async function audit({ query }) {
  const search = queryForm("audit", searchBox(query, "Who, which entry, or a value"), el("button", {}, "Search"));
  return [
    el("h1", {}, "Audit"),
    search,
    await pagedTable("audit", query, ["When", "Who", "Action", "Entry", "Values"], row),
  ];
}

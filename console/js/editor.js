// Creating, changing and deleting one entry of the directory.

/** @import { Entry, Finding } from "./types" */
/** @import { TABLES } from "./fields.js" */
import { request } from "./api.js";
import { actionButton, el, go, labelled } from "./dom.js";
import { control } from "./fields.js";
import { spaced } from "./words.js";

/**
 * Of the entry that has just been saved, for the list to show once.
 * @type {Finding[]}
 */
export const lastWarnings = [];

/**
 * @param {string} name
 * @param {(typeof TABLES)[string]} table
 * @param {string | undefined} id of the entry, unless it is new
 * @param {boolean} mayWrite
 */
export async function editor(name, { noun, example, fields }, id, mayWrite) {
  const idBox = el("input", { name: "id", value: id ?? "", placeholder: example, spellcheck: false });
  const path = () => `${name}/${encodeURIComponent(idBox.value.trim())}`;
  const response = id === undefined ? null : await request(path());
  /** @type {Entry} */
  const entry = (await response?.json()) ?? {};
  // The write is refused if someone else has been there meanwhile.
  /** @type {Record<string, string>} */
  const headers = response ? { "If-Match": response.headers.get("ETag") ?? "" } : { "If-None-Match": "*" };

  const rows = fields.map((field) => {
    const stored = /** @type {Record<string, unknown> | undefined} */ (field.parent ? entry[field.parent] : entry);
    const [element, read] = control(field, stored?.[field.name] ?? field.initial ?? null);
    const caption = spaced(field.name) + (field.hint ? ` (${field.hint})` : "");
    return {
      field,
      read,
      row: field.form === "flag" ? el("label", {}, element, ` ${caption}`) : labelled(caption, element),
    };
  });
  const showFieldsOfKind = () => {
    const kind = rows.find(({ field }) => field.name === "kind")?.read();
    rows.forEach(({ field, row }) => (row.hidden = field.kind !== undefined && field.kind !== kind));
  };
  showFieldsOfKind();

  const failure = el("div");
  const save = actionButton("Save", "primary", failure, async () => {
    if (!idBox.value.trim()) throw new Error(`Give the ${noun} an ID, like ${example}`);
    /** @type {Record<string, unknown>} */
    const body = {};
    for (const { field, read } of rows.filter(({ row }) => !row.hidden)) {
      Object.assign(field.parent ? (body[field.parent] ??= {}) : body, { [field.name]: read() });
    }
    const saved = await request(path(), { method: "PUT", headers, body: JSON.stringify(body) });
    lastWarnings.push(...((await saved.json()).warnings ?? []));
    go(`#/${name}?${new URLSearchParams({ q: idBox.value.trim() })}`);
  });
  const remove = actionButton("Delete", "danger", failure, async () => {
    if (!confirm(`Delete the ${noun} ${id}?`)) return;
    await request(path(), { method: "DELETE", headers });
    go(`#/${name}`);
  });
  const changes = id !== undefined && el("a", { href: `#/audit?${new URLSearchParams({ q: id })}` }, "Its changes");
  const buttons = el("div", { className: "bar" }, mayWrite && [save, id !== undefined && remove], changes);
  const controls = [id === undefined && labelled("ID", idBox), rows.map(({ row }) => row)];
  const form = el("div", { className: "card form", oninput: showFieldsOfKind }, controls, failure, buttons);
  return [el("h1", {}, id ?? `New ${noun}`), form];
}

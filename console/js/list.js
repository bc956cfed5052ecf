// A table that grows a page at a time.

/** @import { Child, Page } from "./types" */
import { get } from "./api.js";
import { actionButton, el, fill, table } from "./dom.js";

/** A search through old records may give empty pages. This many are gone through at one click. */
const MAX_EMPTY_PAGES = 20;

/**
 * @template T
 * @param {string} path
 * @param {URLSearchParams} query
 * @param {string[]} headings
 * @param {(item: T) => Child[]} row
 */
export async function pagedTable(path, query, headings, row, ifEmpty = "Nothing was found.") {
  const [area, failure, params] = [el("div"), el("div"), new URLSearchParams(query)];
  /** @type {Child[][]} */
  const rows = [];
  const load = async () => {
    for (let pages = 0; pages < MAX_EMPTY_PAGES; pages++) {
      /** @type {Page<T>} */
      const page = await get(`${path}?${params}`);
      rows.push(...page.items.map(row));
      params.set("cursor", page.next ?? "");
      if (page.items.length > 0 || page.next === null) break;
    }
    more.hidden = !params.get("cursor");
    fill(area, rows.length > 0 ? table(headings, rows) : el("p", { className: "faint" }, ifEmpty));
  };
  const more = actionButton("Show more", "", failure, load);
  await load();
  return [area, failure, el("div", { className: "bar" }, more)];
}

/**
 * @param {URLSearchParams} query
 * @param {string} placeholder
 */
export function searchBox(query, placeholder) {
  return el("input", { type: "search", name: "q", value: query.get("q") ?? "", placeholder, ariaLabel: "Search" });
}

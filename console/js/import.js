// Importing a spreadsheet: first a dry run, and then for real.

/** @import { Difference, Visit } from "./types" */
import { Problem, get, request } from "./api.js";
import { actionButton, el, fill, labelled, problem, select, table } from "./dom.js";
import { TABLES } from "./fields.js";
import { findingList } from "./readiness.js";

const PROGRESS_INTERVAL_MS = 300;

/** @param {Difference} difference */
function report({ dry_run, added, changed, removed, unchanged, ignored_columns, sheet, encoding, warnings, changes }) {
  const counts = `${added} added, ${changed} changed, ${removed} removed, ${unchanged} unchanged.`;
  const rows = changes.map(({ row, action, id, cells }) => {
    const values = cells.map(
      ({ column, from, to }) => `${column}: ${action === "changed" ? `${from} → ${to}` : from + to}`,
    );
    return [row, action, id, values.map((value) => el("div", {}, value))];
  });
  return [
    el(
      "p",
      { className: "verdict", role: "status" },
      dry_run ? `Nothing is written yet. It would be: ${counts}` : `Imported: ${counts}`,
    ),
    sheet && el("p", {}, `From the sheet ${sheet}.`),
    encoding &&
      el("p", { className: "warn" }, `It was read as ${encoding}. If names look wrong, save it as CSV UTF-8.`),
    findingList(warnings),
    ignored_columns.length > 0 &&
      el("p", { className: "warn" }, `These columns were passed over: ${ignored_columns.join(", ")}`),
    rows.length > 0 && table(["Row", "Change", "Entry", "Values"], rows),
    rows.length < added + changed + removed &&
      el("p", { className: "faint" }, `Only the first ${rows.length} are shown.`),
  ];
}

/** @param {unknown} error */
function refusal(error) {
  const mistakes = error instanceof Problem ? error.mistakes : [];
  const rows = mistakes.map((mistake) => [mistake.row, mistake.column, mistake.problem]);
  return [problem(error), rows.length > 0 && table(["Row", "Column", "Mistake"], rows)];
}

/**
 * Gives what stops it.
 * @param {Element} area
 */
function showProgress(area) {
  const [bar, caption] = [el("progress"), el("span", {}, " sending")];
  fill(area, bar, caption);
  const timer = setInterval(async () => {
    /** @type {{ stage: string | null, done: number, total: number | null } | null} */
    const progress = await get("import").catch(() => null);
    if (!progress?.stage) return;
    if (progress.total) Object.assign(bar, { max: progress.total, value: progress.done });
    fill(caption, ` ${progress.stage}: ${progress.done} rows`);
  }, PROGRESS_INTERVAL_MS);
  return () => clearInterval(timer);
}

/** @param {Visit} visit */
export async function importer({ mayWrite }) {
  if (!mayWrite) return [el("h1", {}, "Import"), el("p", {}, "This token may only read.")];
  const name = select(
    "table",
    Object.keys(TABLES).map((it) => [it, it]),
    "aliases",
  );
  const [file, prune] = [el("input", { type: "file", accept: ".csv,.txt,.xlsx" }), el("input", { type: "checkbox" })];
  const result = el("div");

  /** @param {boolean} isDryRun */
  const send = async (isDryRun) => {
    const body = file.files?.[0];
    if (!body) throw new Error("Choose a file.");
    // A browser will not read a file that has been saved again since it was chosen.
    await body
      .slice(0, 1)
      .arrayBuffer()
      .catch(() => Promise.reject(new Error("The file has changed. Choose it again.")));
    const stop = showProgress(result);
    confirmation.hidden = true;
    try {
      const response = await request(`import/${name.value}?dry_run=${isDryRun}&prune=${prune.checked}`, {
        method: "POST",
        body,
      });
      fill(result, report(await response.json()));
      confirmation.hidden = !isDryRun;
    } catch (error) {
      fill(result, refusal(error));
    }
    stop();
  };
  const confirmation = actionButton("Import", "primary", result, () => send(false));
  const withdraw = () => (confirmation.hidden = true);
  withdraw();
  const form = el(
    "div",
    { className: "bar", oninput: withdraw },
    labelled("Table", name),
    labelled("CSV or xlsx file", file),
    el("label", {}, prune, " also delete what the file lacks"),
    actionButton("Show what would change", "", result, () => send(true)),
    confirmation,
  );
  const hint = "An import is all or nothing. Export a table to see its columns.";
  return [el("h1", {}, "Import"), el("p", { className: "faint" }, hint), form, result];
}

// The alarms that stand, and the two ways out of those about the directory.

/** @import { Status } from "./types" */
import { request } from "./api.js";
import { actionButton, badge, el, fill, table } from "./dom.js";

/** @param {Status} node */
export function alarmTable({ alarms }) {
  const rows = alarms.map(({ kind, summary, detail, since }) => [
    badge(kind.replaceAll("_", " "), "bad"),
    [el("b", {}, summary), el("div", {}, detail)],
    new Date(since).toLocaleString(),
  ]);
  return rows.length ? [el("h2", {}, "Alarms"), table(["Alarm", "What is wrong", "Since"], rows)] : [];
}

/** It outlives a refresh of the page, so that its outcome can be read. */
export function directoryChoice() {
  const outcome = el("div");
  /**
   * @param {string} action
   * @param {string} question
   */
  const choose = (action, question) => async () => {
    if (!confirm(question)) return;
    /** @type {{ entries: number }} */
    const { entries } = await (await request(`directory/${action}`, { method: "POST" })).json();
    fill(outcome, el("p", {}, `Entries ${action === "restore" ? "restored" : "given up"}: ${entries}`));
  };
  const bar = el(
    "div",
    { className: "bar", hidden: true },
    actionButton("Restore the directory", "", outcome, choose("restore", "Write the entries that the database lacks?")),
    actionButton("Accept the loss", "danger", outcome, choose("accept", "Give up the entries that the database lacks?")),
  );
  /** @param {Status} node */
  const follow = (node) => {
    bar.hidden = !(node.may_write && node.alarms.some(({ kind }) => kind.startsWith("directory_")));
  };
  return { element: [bar, outcome], follow };
}

// Whether the emergency calls would work, and the two ways out of a lost directory.

/** @import { Finding, Readiness, Status } from "./types" */
import { request } from "./api.js";
import { actionButton, badge, el, fill } from "./dom.js";

/** @param {Finding[]} findings */
export function findingList(findings) {
  const items = findings.map(({ severity, subject, problem, remedy }) =>
    el(
      "li",
      {},
      badge(severity, severity === "critical" ? "bad" : "warn"),
      el("b", {}, subject),
      el("div", {}, problem),
      el("small", {}, remedy),
    ),
  );
  return items.length > 0 && el("ul", { className: "findings" }, items);
}

/** @param {Readiness} readiness */
export function verdict({ ready, standby, findings }) {
  if (ready && standby) {
    const words = el("p", { className: "verdict warn", role: "status" }, "Only the active node can tell");
    return el("div", { className: "card readiness" }, words, findingList(findings));
  }
  const words = ready ? "Every emergency call would work" : "Not every emergency call would work";
  return el(
    "div",
    { className: `card readiness ${ready ? "ready" : "unready"}` },
    el("p", { className: `verdict ${ready ? "good" : "bad"}`, role: "status" }, words),
    findingList(findings),
  );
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
    actionButton(
      "Accept the loss",
      "danger",
      outcome,
      choose("accept", "Give up the entries that the database lacks?"),
    ),
  );
  /** @param {Status} node */
  const follow = (node) => {
    bar.hidden = !(node.may_write && node.alarms.some(({ kind }) => kind.startsWith("directory_")));
  };
  return { element: [bar, outcome], follow };
}

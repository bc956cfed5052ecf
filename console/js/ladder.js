// A call's trace as a ladder diagram: MCPTT on the left, GSM-R on the right.

/** @import { Step, Trace } from "./types" */
import { el } from "./dom.js";

/**
 * It stands outside the page, which a live call redraws.
 * @param {NonNullable<Step["message"]>} message
 */
function open({ at, transport, from, to, text }) {
  const close = el("button", { onclick: () => dialog.close() }, "Close");
  const path = el("span", { className: "faint" }, `${from} → ${to}, ${transport.toUpperCase()}, ${at}`);
  const content = [el("div", { className: "bar" }, close, path), el("pre", {}, text)];
  const dialog = el("dialog", { onclose: () => dialog.remove() }, content);
  document.body.append(dialog);
  dialog.showModal();
}

/**
 * @param {Step} step
 * @param {Trace["legs"]} legs
 */
function rung({ ms, kind, leg: place, way, label, notes = [], message }, legs) {
  const offset = el("span", { className: "offset" }, `${(ms / 1000).toFixed(3)} s`);
  const leg = place === undefined ? undefined : legs[place];
  if (!leg) return el("li", {}, offset, el("div", { className: "decision" }, el("span", {}, label)));

  const isLeft = leg.side === "mcptt";
  const tone = kind !== "sip" ? "" : /^[4-6]/.test(label) ? "bad" : /^2\d\d [^(]*$/.test(label) ? "good" : "";
  const className = `arrow ${kind} ${isLeft === (way === "in") ? "right" : "left"} ${tone}`;
  const arrow = message
    ? el("button", { className, title: "Show the whole message", onclick: () => open(message) }, label)
    : el("div", { className }, label);
  // One lifeline stands for all the legs of its side, so a message says whose it is.
  const whose = legs.some((other) => other !== leg && other.side === leg.side) ? [leg.party] : [];
  const details = kind === "floor" && notes.length > 0 ? [notes.join(", ")] : notes;
  const lane = el(
    "div",
    { className: "lane" },
    arrow,
    [...whose, ...details].map((note) => el("small", {}, note)),
  );
  const idle = el("div", { className: "lane" });
  return el("li", {}, offset, isLeft ? [lane, idle] : [idle, lane]);
}

/** @param {Trace} trace */
export function ladder({ legs, steps }) {
  const heads = el(
    "li",
    { className: "heads" },
    ["MCPTT", "Railbridge", "GSM-R"].map((name) => el("span", {}, name)),
  );
  return el(
    "div",
    { className: "table" },
    el(
      "ol",
      { className: "ladder" },
      heads,
      steps.map((step) => rung(step, legs)),
    ),
  );
}

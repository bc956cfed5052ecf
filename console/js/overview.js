// Readiness, health, peers and recent failures.

/** @import { Child, Failure, Readiness, Status, Visit } from "./types" */
import { get } from "./api.js";
import { badge, el, refreshing, table } from "./dom.js";
import { directoryChoice, verdict } from "./readiness.js";
import { SIDES, spaced, time } from "./words.js";

/**
 * @param {string} title
 * @param {Child} value
 */
function tile(title, value, tone = "") {
  return el("div", { className: "card" }, el("small", {}, title), el("b", { className: tone }, value));
}

/** @param {Status} node */
async function failures(node) {
  /** @type {{ items: Failure[] } | null} */
  const found = node.database === "up" ? await get("failures").catch(() => null) : null;
  if (!found) return el("p", { className: "faint" }, "They cannot be counted without the database.");
  const rows = found.items.map(({ outcome, calls, emergencies, last_id, last_at, last_explanation }) => [
    el("a", { href: `#/history?${new URLSearchParams({ outcome })}` }, spaced(outcome)),
    [`${calls} `, emergencies > 0 && badge(`${emergencies} in an emergency`, "bad")],
    [el("a", { href: `#/call/${last_id}` }, time(last_at)), el("small", {}, last_explanation)],
  ]);
  return rows.length > 0 ? table(["Cause", "Calls", "The last"], rows) : el("p", { className: "faint" }, "None.");
}

/**
 * @param {Status} node
 * @param {Readiness} readiness
 */
async function render(node, readiness) {
  const peers = node.peers.map(({ side, system, peer, addresses, up }) => [
    SIDES[side],
    system,
    peer,
    addresses.join(", ") || "not resolved",
    up ? badge("up", "good") : badge("down", "bad"),
  ]);
  const entries = Object.entries(node.directory).map(([kind, count]) =>
    tile(`${kind} entries`, count.toLocaleString("en")),
  );
  return [
    verdict(readiness),
    el(
      "div",
      { className: "tiles" },
      tile("Gateway", node.status, node.status === "ok" ? "good" : "warn"),
      tile("Database", node.database, node.database === "up" ? "good" : "bad"),
      tile("Live calls", el("a", { href: "#/live" }, node.calls_active)),
      tile("Records not yet stored", `${Math.ceil(node.spooled_bytes / 1024)} KiB`),
      tile("Version", node.version),
    ),
    el("h2", {}, "Peers"),
    table(["Side", "System", "Peer", "Addresses", "State"], peers),
    el("h2", {}, "Failed calls of the last 24 hours"),
    await failures(node),
    el("h2", {}, "Directory"),
    el("div", { className: "tiles" }, entries),
  ];
}

/** @param {Visit} visit */
export async function overview({ signal }) {
  const choice = directoryChoice();
  const view = await refreshing(signal, async () => {
    /** @type {[Status, Readiness]} */
    const [node, readiness] = await Promise.all([get("status"), get("readiness")]);
    choice.follow(node);
    return render(node, readiness);
  });
  return [el("h1", {}, "Overview"), choice.element, view];
}

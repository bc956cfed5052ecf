// Health, alarms and peers.

/** @import { Child, Status, Visit } from "./types" */
import { alarmTable, directoryChoice } from "./alarms.js";
import { get } from "./api.js";
import { badge, el, refreshing, table } from "./dom.js";
import { SIDES } from "./words.js";

/**
 * @param {string} title
 * @param {Child} value
 */
function tile(title, value, tone = "") {
  return el("div", { className: "card" }, el("small", {}, title), el("b", { className: tone }, value));
}

/** @param {Status} node */
function render(node) {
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
    el(
      "div",
      { className: "tiles" },
      tile("Gateway", node.status, node.status === "ok" ? "good" : "warn"),
      tile("Database", node.database, node.database === "up" ? "good" : "bad"),
      tile("Live calls", el("a", { href: "#/live" }, node.calls_active)),
      tile("Records not yet stored", `${Math.ceil(node.spooled_bytes / 1024)} KiB`),
      tile("Version", node.version),
    ),
    alarmTable(node),
    el("h2", {}, "Peers"),
    table(["Side", "System", "Peer", "Addresses", "State"], peers),
    el("h2", {}, "Directory"),
    el("div", { className: "tiles" }, entries),
  ];
}

/** @param {Visit} visit */
export async function overview({ signal }) {
  const choice = directoryChoice();
  const view = await refreshing(signal, async () => {
    /** @type {Status} */
    const node = await get("status");
    choice.follow(node);
    return render(node);
  });
  return [el("h1", {}, "Overview"), choice.element, view];
}

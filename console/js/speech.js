// What became of the speech on each leg of a call.

/** @import { Leg } from "./types" */
import { el, table } from "./dom.js";
import { shortName, spaced } from "./words.js";

/** @param {Leg[]} legs */
export function unheard(legs) {
  const silent = legs.filter((leg) => leg.unheard);
  return silent.map((leg) => el("p", { className: "problem" }, `${shortName(leg)} was not heard: ${leg.unheard}.`));
}

/** @param {Leg} leg */
function discarded({ packets_discarded = {}, discarded_from }) {
  const reasons = Object.entries(packets_discarded).map(([reason, count]) => `${count} ${spaced(reason)}`);
  return reasons.length > 0 && [reasons.join(", "), el("small", {}, `from ${discarded_from}`)];
}

/** @param {Leg[]} legs */
export function speechTable(legs) {
  const rows = legs
    .filter((leg) => leg.rtp_remote || leg.packets_received > 0)
    .map((leg) => [
      shortName(leg),
      leg.codec,
      [leg.rtp_remote, el("small", {}, leg.rtp_local && `ours: ${leg.rtp_local}`)],
      leg.packets_received,
      leg.packets_sent,
      leg.packets_lost,
      discarded(leg),
      leg.jitter_ms !== null && `${leg.jitter_ms} ms`,
      leg.level_dbov !== null && `${leg.level_dbov} dBov`,
    ]);
  const headings = ["Party", "Codec", "RTP address", "Packets in", "Out", "Lost", "Discarded", "Jitter", "Level"];
  return rows.length > 0 && [el("h2", {}, "Speech"), table(headings, rows)];
}

// What became of the speech on each leg of a call.

/** @import { Leg } from "./types" */
import { badge, el, table } from "./dom.js";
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

/** @param {Leg} leg */
function protectedBy({ protection }) {
  if (!protection) return "in the clear";
  const { speech, floor_control, xml } = protection;
  const more = [floor_control && "floor control", xml && xml !== "clear" && `XML ${xml.replaceAll("-", " ")}`];
  const how = speech === "clear" ? badge("in the clear", "warn") : badge(speech.toUpperCase(), "good");
  return [how, el("small", {}, more.filter(Boolean).join(", "))];
}

/** @param {Leg[]} legs */
export function speechTable(legs) {
  const hasProtection = legs.some((leg) => leg.protection);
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
      ...(hasProtection ? [protectedBy(leg)] : []),
    ]);
  const headings = ["Party", "Codec", "RTP address", "Packets in", "Out", "Lost", "Discarded", "Jitter", "Level"];
  if (hasProtection) headings.push("Protection");
  return rows.length > 0 && [el("h2", {}, "Speech"), table(headings, rows)];
}

// How parties, times and outcomes are shown.

/** @import { CallRecord, Party } from "./types" */
import { badge, el } from "./dom.js";

export const SIDES = { mcptt: "MCPTT", gsmr: "GSM-R", gateway: "the gateway" };

/** @param {string} key */
export function spaced(key) {
  return key.replaceAll("_", " ");
}

/** @param {string} text */
export function capitalised(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** @param {Party} party */
function names(party) {
  return [...new Set([party.alias, party.id, party.functional_number, party.number])].filter((name) => name !== null);
}

/** @param {Party} party */
export function shortName(party) {
  return names(party)[0] ?? "unknown";
}

/**
 * @param {Party} party
 * @param {string} [name] in the directory
 */
export function allNames(party, name) {
  return [
    name ?? shortName(party),
    el(
      "small",
      {},
      names(party)
        .slice(name ? 0 : 1)
        .join(" · "),
    ),
  ];
}

/**
 * In the browser's time zone, and in an order that every country reads alike.
 * @param {string} dateTime
 */
export function time(dateTime) {
  return el("time", { dateTime, title: dateTime }, new Date(dateTime).toLocaleString("sv-SE"));
}

/** @param {number} seconds */
export function duration(seconds) {
  const whole = Math.round(seconds);
  return whole < 60 ? `${whole} s` : `${Math.floor(whole / 60)} min ${whole % 60} s`;
}

/** @param {CallRecord} record */
export function talkTime({ answered_at, ended_at }) {
  return answered_at && duration((Date.parse(ended_at) - Date.parse(answered_at)) / 1000);
}

/** @param {CallRecord} record */
export function outcome(record) {
  if (record.one_way_speech) return badge("one-way speech", "bad");
  return badge(spaced(record.outcome), { answered: "good", cancelled: "warn" }[record.outcome] ?? "bad");
}

/** @param {{ priority: number, emergency: boolean }} call */
export function urgency({ priority, emergency }) {
  return emergency ? badge("emergency", "bad") : priority;
}

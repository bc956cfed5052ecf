// How each system is protected, and which certificates and keys are in force. No key is ever shown.

/** @import { Key, ProtectedSystem, Visit } from "./types" */
import { get, save } from "./api.js";
import { actionButton, badge, el, labelled, problem, queryForm, table } from "./dom.js";
import { spaced } from "./words.js";

const TONES = { in_force: "good", future: "", past: "warn", revoked: "bad" };

/**
 * @param {string} kind
 * @param {Key} key
 */
function keyRow(kind, { id, state, valid_from, valid_to }) {
  const dates = [valid_from, valid_to].map((time) => time && `${time.slice(0, 10)} ${time.slice(11, 16)}`);
  return [kind, id, badge(spaced(state), TONES[state]), ...dates];
}

/** @param {import("./types").Child[][]} rows */
function keyTable(rows) {
  return rows.length > 0 ? table(["Kind", "ID", "State", "From (UTC)", "Until"], rows) : el("p", {}, "There is none.");
}

/** @param {ProtectedSystem} system */
function systemRow({ name, policy, emergency_in_the_clear, floor_control, xml }) {
  return [
    name,
    badge(policy, policy === "required" ? "good" : "warn"),
    emergency_in_the_clear ? "may be in the clear" : "protected, or refused",
    floor_control ? "protected" : "in the clear",
    xml === "clear" ? "in the clear" : xml.replaceAll("-", " "),
  ];
}

/** @param {string} group */
async function groupKeys(group) {
  /** @type {Key[]} */
  const keys = await get(`security/groups/${encodeURIComponent(group)}/keys`);
  return keyTable(keys.map((key) => keyRow("GMK", key)));
}

/** @param {Visit} visit */
export async function security({ query }) {
  /** @type {{ kms_uri: string | null, fingerprint: string | null, systems: ProtectedSystem[] }} */
  const { kms_uri, fingerprint, systems } = await get("security");
  const title = el("h1", {}, "Security");
  if (!kms_uri) return [title, el("p", {}, "All calls are in the clear: the configuration has no [security].")];
  const [group, outlet] = [query.get("group") ?? "", el("div")];
  const keys = systems.flatMap(({ name, certificates, spks }) => [
    ...certificates.map((key) => keyRow(`KMS certificate of ${name}`, key)),
    ...spks.map((key) => keyRow(`SPK with ${name}`, key)),
  ]);
  const box = labelled("Group ID", el("input", { type: "text", name: "group", value: group }));
  return [
    title,
    el("p", {}, `The gateway is ${kms_uri}. Its master secrets are ${fingerprint}; both nodes must show the same.`),
    actionButton("Download our certificate", "", outlet, () => save("security/certificate", `${kms_uri}.xml`)),
    outlet,
    el("h2", {}, "Systems"),
    table(["System", "Speech", "Emergency calls", "Floor control", "XML"], systems.map(systemRow)),
    el("h2", {}, "Certificates and SPKs"),
    keyTable(keys),
    el("h2", {}, "Group keys"),
    queryForm("security", box, el("button", {}, "Show")),
    group && (await groupKeys(group).catch(problem)),
  ];
}

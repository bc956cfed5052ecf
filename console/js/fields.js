// The fields of each table of the directory, and a control for each form of field.

/** @import { Field } from "./types" */
import { el, select } from "./dom.js";

/** @type {Field} */
const HOME = { name: "home", form: "choice", choices: ["gsmr", "mcptt"], hint: "the side on which it is reached" };

/** @type {Field} */
const NAME = { name: "name", form: "text", hint: "what people call it" };

/** @type {Field} */
const NOTE = { name: "note", form: "prose" };

/** What comes along unseen when an identity or a number is pasted. */
const INVISIBLE = /[\u00AD\u061C\u200B-\u200F\u202A-\u202E\u2060-\u2069\uFEFF]/g;

/**
 * As the field is meant, whatever it was pasted from.
 * @param {string} name
 * @param {string} text
 */
function pasted(name, text) {
  const visible = name === "name" ? text.trim() : text.replace(INVISIBLE, "").trim();
  // A hyphen between two long runs of digits may be a range, so that one is left for the gateway to refuse.
  const isSpaced = /^\+?[\d\s\p{Pd}]+$/u.test(visible) && !/\d{8}[\s\p{Pd}]/u.test(visible);
  return name.includes("number") && isSpaced ? visible.replace(/[\s\p{Pd}]/gu, "") : visible;
}

/** @type {(name: string) => Field} */
const permission = (name) => ({ name, form: "flag", parent: "permissions", initial: true });

/** @type {Field[]} */
const OF_USERS = [
  { name: "share_location", form: "maybe", hint: "whether their position may cross" },
  { name: "share_location_with", form: "exceptions", hint: "exceptions by system, like fr=false" },
  { name: "highest_priority", form: "level", parent: "permissions", hint: "0 is a railway emergency" },
  ...["may_call", "may_be_called", "automatic_commencement", "may_take_over"].map(permission),
];

/** @type {Field[]} */
const OF_ALIASES = [
  { name: "allowed_callers", form: "optional list", hint: "empty allows all, and the word none nobody" },
  { name: "allowed_callees", form: "optional list", hint: "likewise; * stands for any text" },
  { name: "first_to_answer", form: "flag" },
];

/** @type {Field[]} */
const OF_GROUPS = [
  { name: "mode", form: "choice", choices: ["prearranged", "chat", "adhoc"] },
  { name: "criteria", form: "text", hint: "for adhoc, in place of members; a rule's may use its fields" },
  { name: "members", form: "list", hint: "MCPTT users, one on each line" },
  { name: "may_end", form: "list", hint: "who may end a call for everyone" },
];

/** @type {(kind: string, fields: Field[]) => Field[]} */
const only = (kind, fields) => fields.map((field) => ({ ...field, kind }));

/**
 * `columns` are the fields that the list shows.
 * @type {Record<string, { noun: string, example: string, columns: string[], fields: Field[] }>}
 */
export const TABLES = {
  users: {
    noun: "user",
    example: "sip:ann@mc.example.org",
    columns: ["home", "numbers", "share_location"],
    fields: [
      NAME,
      HOME,
      { name: "numbers", form: "list", hint: "one on each line" },
      { name: "designated_number", form: "text", hint: "the first, unless set" },
      { name: "imsi", form: "text", hint: "for Follow Me" },
      ...OF_USERS,
      NOTE,
    ],
  },
  aliases: {
    noun: "alias",
    example: "sip:signaller@mc.example.org",
    columns: ["home", "number", "holders"],
    fields: [
      NAME,
      HOME,
      { name: "number", form: "text" },
      { name: "holders", form: "list", hint: "if there are any, only they may call under it" },
      { name: "holders_expire_at", form: "text", hint: "with its time zone, like 2026-03-01T06:00:00Z" },
      ...OF_ALIASES,
      { name: "temporary", form: "flag", hint: "deleted when its holders leave" },
      NOTE,
    ],
  },
  groups: {
    noun: "group",
    example: "sip:emergency.12345@mc.example.org",
    columns: ["home", "number", "mode", "members"],
    fields: [
      NAME,
      HOME,
      { name: "number", form: "text" },
      ...OF_GROUPS,
      { name: "gateway_id", form: "text", hint: "optional" },
      { name: "text_numbers", form: "list", hint: "the GSM-R numbers that its text messages go to" },
      NOTE,
    ],
  },
  regroups: {
    noun: "regroup",
    example: "sip:incident@iwf.example.org",
    columns: ["groups"],
    fields: [NAME, { name: "groups", form: "list", hint: "one on each line" }, NOTE],
  },
  rules: {
    noun: "rule",
    example: "drivers",
    columns: ["kind", "home", "number", "uri"],
    fields: [
      { name: "kind", form: "choice", choices: ["alias", "user", "group"] },
      HOME,
      { name: "number", form: "text", hint: "like 2{train:5-8}01" },
      { name: "uri", form: "text", hint: "like sip:driver.{train}@iwf.example.org" },
      ...only("user", OF_USERS),
      ...only("alias", OF_ALIASES),
      ...only("group", OF_GROUPS),
      NOTE,
    ],
  },
};

/**
 * A control that shows `value`, and a way to read it back. `undefined` leaves the default.
 * @param {Field} field
 * @param {unknown} value
 * @returns {[HTMLElement, () => unknown]}
 */
export function control({ name, form, choices = [] }, value) {
  /** @type {(options: [string, string][], read: (chosen: string) => unknown) => [HTMLElement, () => unknown]} */
  const choice = (options, read) => {
    const element = select(name, options, String(value));
    return [element, () => read(element.value)];
  };
  /** @type {(shown: unknown[], read: (lines: string[]) => unknown) => [HTMLElement, () => unknown]} */
  const lines = (shown, read) => {
    const element = el("textarea", {
      name,
      value: shown.join("\n"),
      rows: Math.min(shown.length + 2, 12),
      spellcheck: false,
    });
    return [
      element,
      () =>
        read(
          element.value
            .split("\n")
            .map((line) => pasted(name, line))
            .filter(Boolean),
        ),
    ];
  };
  const items = Array.isArray(value) ? value : [];
  switch (form) {
    case "choice":
      return choice(
        choices.map((word) => [word, word]),
        String,
      );
    case "level":
      return choice(
        ["0", "1", "2", "3", "4"].map((level) => [level, level]),
        Number,
      );
    case "maybe":
      return choice(
        [
          ["null", "as a rule or their system says"],
          ["true", "yes"],
          ["false", "no"],
        ],
        JSON.parse,
      );
    case "list":
      return lines(items, (list) => list);
    case "optional list":
      return lines(value && items.length === 0 ? ["none"] : items, (list) =>
        list.join() === "none" ? [] : list.length ? list : null,
      );
    case "exceptions":
      return lines(
        Object.entries(value ?? {}).map((pair) => pair.join("=")),
        (list) => Object.fromEntries(list.map(exception)),
      );
    case "flag": {
      const element = el("input", { name, type: "checkbox", checked: value === true });
      return [element, () => element.checked];
    }
    case "text": {
      const element = el("input", { name, value: String(value ?? ""), spellcheck: false });
      return [element, () => pasted(name, element.value) || undefined];
    }
    case "prose": {
      const element = el("textarea", { name, value: String(value ?? ""), rows: 3 });
      return [element, () => element.value.trim() || undefined];
    }
  }
}

/** @param {string} line */
function exception(line) {
  const [, system, flag] = /^(.*?)\s*=\s*(true|false)$/.exec(line) ?? [];
  if (!system) throw new Error(`share_location_with: write "${line}" like fr=false`);
  return [system, flag === "true"];
}

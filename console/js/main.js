// Signing in, and showing the page that the address names.

/** @import { Child, Status, Visit } from "./types" */
import { affiliations } from "./affiliations.js";
import { Problem, get, hasToken, setToken } from "./api.js";
import { audit } from "./audit.js";
import { call } from "./call.js";
import { directory } from "./directory.js";
import { el, fill, labelled, problem } from "./dom.js";
import { history } from "./history.js";
import { importer } from "./import.js";
import { live } from "./live.js";
import { overview } from "./overview.js";
import { resolve } from "./resolve.js";
import { search } from "./search.js";
import { security } from "./security.js";
import { texts } from "./texts.js";

/** @type {Map<string, [title: string | null, render: (visit: Visit) => Promise<Child>]>} */
const PAGES = new Map([
  ["", ["Overview", overview]],
  ["live", ["Live calls", live]],
  ["history", ["History", history]],
  ["call", [null, call]],
  ["texts", ["Texts", texts]],
  ["search", ["Who is it?", search]],
  ["users", ["Users", directory]],
  ["aliases", ["Aliases", directory]],
  ["groups", ["Groups", directory]],
  ["regroups", ["Regroups", directory]],
  ["rules", ["Rules", directory]],
  ["affiliations", ["Affiliations", affiliations]],
  ["resolve", ["Dry run", resolve]],
  ["security", ["Security", security]],
  ["import", ["Import", importer]],
  ["audit", ["Audit", audit]],
]);

let visit = new AbortController();
/** @type {Status | null} */
let user = null;

/** @param {unknown} [error] */
function signIn(error) {
  setToken(null);
  user = null;
  const secret = el("input", { type: "password", name: "token", required: true, autocomplete: "current-password" });
  const form = el(
    "form",
    { className: "card form sign-in" },
    el("h1", {}, "Railbridge"),
    labelled("The secret of one of admin.tokens", secret),
    error !== undefined && problem(error),
    el("button", { className: "primary" }, "Sign in"),
  );
  form.onsubmit = (event) => {
    event.preventDefault();
    setToken(secret.value.trim());
    void show();
  };
  fill(document.body, form);
  secret.focus();
}

/**
 * @param {string} current
 * @param {Status} status
 */
function header(current, status) {
  const links = [...PAGES].map(
    ([name, [title]]) => title && el("a", { href: `#/${name}`, ariaCurrent: name === current ? "page" : null }, title),
  );
  const signOut = () => {
    visit.abort();
    signIn();
  };
  const who = `${status.token}${status.may_write ? "" : " (read only)"}`;
  return el(
    "header",
    {},
    el("strong", {}, "Railbridge"),
    el("nav", {}, links),
    el("span", { className: "who" }, who),
    el("button", { onclick: signOut }, "Sign out"),
  );
}

async function show() {
  visit.abort();
  const { signal } = (visit = new AbortController());
  if (!hasToken()) return signIn();
  const [route = "", query] = location.hash.slice(2).split("?");
  /** @type {Child} */
  let content;
  try {
    user ??= /** @type {Status} */ (await get("status"));
    const path = route.split("/").map(decodeURIComponent);
    const page = PAGES.get(path[0] ?? "");
    const render = page?.[1] ?? (() => Promise.resolve(problem("There is no such page.")));
    content = await render({ path, query: new URLSearchParams(query), signal, mayWrite: user.may_write });
    document.title = `${page?.[0] ?? "Call"} · Railbridge`;
  } catch (error) {
    if (user === null || (error instanceof Problem && error.status === 401)) return signIn(error);
    content = problem(error);
  }
  if (user && !signal.aborted) fill(document.body, header(route.split("/")[0] ?? "", user), el("main", {}, content));
  // On a narrow screen, the menu is one row that scrolls.
  document.querySelector("nav [aria-current]")?.scrollIntoView({ block: "nearest", inline: "center" });
}

addEventListener("hashchange", show);
void show();

// Builds the page from nodes and never from markup, so that text stays text.

/** @import { Child } from "./types" */

/**
 * @param {Child} child
 * @returns {(Node | string)[]}
 */
function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  if (child === null || child === undefined || child === false) return [];
  return [child instanceof Node ? child : String(child)];
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function el(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...nodes(children));
  return element;
}

/**
 * @param {Element} element
 * @param {...Child} children
 */
export function fill(element, ...children) {
  element.replaceChildren(...nodes(children));
}

/**
 * @param {string[]} headings
 * @param {Child[][]} rows
 */
export function table(headings, rows) {
  const head = el(
    "tr",
    {},
    headings.map((heading) => el("th", { scope: "col" }, heading)),
  );
  const body = rows.map((cells) =>
    el(
      "tr",
      {},
      cells.map((cell) => el("td", {}, cell)),
    ),
  );
  return el("div", { className: "table" }, el("table", {}, el("thead", {}, head), el("tbody", {}, body)));
}

/**
 * @param {string} text
 * @param {HTMLElement} control
 */
export function labelled(text, control) {
  return el("label", {}, el("span", {}, text), control);
}

/**
 * @param {string} name
 * @param {[value: string, text: string][]} options
 * @param {string} chosen
 */
export function select(name, options, chosen) {
  return el(
    "select",
    { name },
    options.map(([value, text]) => el("option", { value, selected: value === chosen }, text)),
  );
}

/**
 * @param {string} text
 * @param {string} tone `good`, `warn` or `bad`
 */
export function badge(text, tone) {
  return el("span", { className: `badge ${tone}` }, text);
}

/** @param {unknown} error */
export function problem(error) {
  return el("p", { className: "problem", role: "alert" }, error instanceof Error ? error.message : String(error));
}

/**
 * A button that waits for its action, and shows a failure in `outlet`.
 * @param {string} text
 * @param {string} className
 * @param {Element} outlet
 * @param {() => Promise<unknown>} action
 */
export function actionButton(text, className, outlet, action) {
  const button = el("button", { type: "button", className }, text);
  button.onclick = async () => {
    button.disabled = true;
    fill(outlet);
    await action().catch((error) => fill(outlet, problem(error)));
    button.disabled = false;
  };
  return button;
}

/**
 * A form whose values go into the address, so that a search can be bookmarked and gone back to.
 * @param {string} page
 * @param {...Child} children
 */
export function queryForm(page, ...children) {
  const form = el("form", { className: "bar" }, children);
  form.onsubmit = (event) => {
    event.preventDefault();
    const values = [...new FormData(form)].map(([name, value]) => [name, String(value).trim()]);
    go(`#/${page}?${new URLSearchParams(values.filter(([, value]) => value))}`);
  };
  return form;
}

/**
 * Loads the page anew if it is the one that is shown.
 * @param {string} hash
 */
export function go(hash) {
  if (location.hash === hash) dispatchEvent(new HashChangeEvent("hashchange"));
  else location.hash = hash;
}

/**
 * Shows what `render` makes now and every two seconds, until `signal` fires or `isFinal` holds.
 * @param {AbortSignal} signal
 * @param {() => Promise<Child>} render
 * @param {() => boolean} isFinal
 */
export async function refreshing(signal, render, isFinal = () => false) {
  const [area, failure] = [el("div"), el("div")];
  const refresh = async () => {
    if (signal.aborted) return;
    try {
      const fresh = el("div", {}, await render());
      // Replacing what has not changed would lose the user's selection.
      if (!area.firstChild?.isEqualNode(fresh)) fill(area, fresh);
      fill(failure);
    } catch (error) {
      fill(failure, problem(error));
    }
    if (!isFinal()) setTimeout(refresh, 2000);
  };
  await refresh();
  return [failure, area];
}

// The REST API. The token is kept for this tab only.

/** @import { Mistake } from "./types" */

const TOKEN = "railbridge-token";

export class Problem extends Error {
  /**
   * @param {number} status
   * @param {{ detail: string, errors?: Mistake[] }} body
   */
  constructor(status, body) {
    super(body.detail);
    this.status = status;
    this.mistakes = body.errors ?? [];
  }
}

export function hasToken() {
  return sessionStorage.getItem(TOKEN) !== null;
}

/** @param {string | null} secret */
export function setToken(secret) {
  if (secret === null) sessionStorage.removeItem(TOKEN);
  else sessionStorage.setItem(TOKEN, secret);
}

/**
 * @param {string} path
 * @param {{ method?: string, body?: BodyInit, headers?: Record<string, string> }} options
 */
export async function request(path, { headers, ...options } = {}) {
  const authorised = { ...headers, Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` };
  const response = await fetch(`api/v1/${path}`, { ...options, headers: authorised, cache: "no-store" }).catch(() => {
    throw new Error("The gateway does not answer.");
  });
  if (response.ok) return response;
  throw new Problem(response.status, await response.json().catch(() => ({ detail: response.statusText })));
}

/**
 * @template T
 * @param {string} path
 * @returns {Promise<T>}
 */
export async function get(path) {
  return (await request(path)).json();
}

/**
 * `null` if there is no such thing.
 * @template T
 * @param {string} path
 * @returns {Promise<T | null>}
 */
export function find(path) {
  return /** @type {Promise<T>} */ (get(path)).catch((error) => {
    if (error instanceof Problem && error.status === 404) return null;
    throw error;
  });
}

/**
 * @param {string} table
 * @param {URLSearchParams} query
 */
export function download(table, query = new URLSearchParams()) {
  return save(`export/${table}?${query}`, `${table}.csv`);
}

/**
 * @param {string} path
 * @param {string} fileName
 */
export async function save(path, fileName) {
  const href = URL.createObjectURL(await (await request(path)).blob());
  Object.assign(document.createElement("a"), { href, download: fileName }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// Requests to the server, with a token when it wants one.

/** @import { Problem } from "./types.d.ts" */
import { askForToken, Cancelled } from "./dialogs.js";
import { update } from "./state.js";

/**
 * @typedef {object} Options
 * @property {string} [method]
 * @property {Record<string, string | number | boolean | undefined>} [query] Empty values are left out.
 * @property {Record<string, string>} [headers]
 * @property {Blob} [body]
 * @property {unknown} [json]
 * @property {AbortSignal} [signal] Its reason is thrown.
 * @property {number} [patience] In milliseconds.
 * @property {boolean} [mayAsk] False to give up instead of asking for a token.
 */

export class ApiError extends Error {
  /** @param {Problem} problem */
  constructor(problem) {
    super(problem.detail);
    this.problem = problem;
  }
}

/**
 * @param {unknown} error
 * @param {string} code
 * @returns {error is ApiError}
 */
export const isProblem = (error, code) => error instanceof ApiError && error.problem.code === code;

/** @type {{ admin?: string, api?: string }} */
const tokens = {};

/** @type {Promise<void> | null} */
let asking = null;

/** Browsers that block storage throw on any use of it; tokens then last until a reload. */
function useStorage(/** @type {(storage: Storage) => void} */ use) {
  try {
    use(sessionStorage);
  } catch (error) {
    if (!(error instanceof DOMException)) throw error;
  }
}

useStorage((storage) => Object.assign(tokens, JSON.parse(storage.getItem("tokens") ?? "{}")));

export const hasToken = () => Boolean(tokens.admin ?? tokens.api);

function keepTokens() {
  useStorage((storage) => storage.setItem("tokens", JSON.stringify(tokens)));
  update({ hasToken: hasToken() });
}

/** Redeems the code in the link that `tannery serve` prints, which works once. */
export async function signIn() {
  const code = new URLSearchParams(location.hash.slice(1)).get("sign-in");
  if (!code) return;
  history.replaceState(null, "", location.pathname + location.search);
  const response = await send("sign-in", { method: "POST", json: { code } }, undefined);
  if (!response.ok) throw new ApiError(await problemOf(response));
  tokens.admin = (await response.json()).session;
  keepTokens();
}

export function forgetTokens() {
  useStorage((storage) => storage.removeItem("tokens"));
  location.reload();
}

/** @param {string} id */
export function messagePath(id) {
  // The browser would resolve these as path segments, so the server never gets to refuse them.
  if (id === "." || id === "..") throw new Error(`“${id}” cannot be a name; choose another`);
  return `v1/messages/${encodeURIComponent(id)}`;
}

/** @param {string} id */
export const adminPath = (id) => `v1/admin/messages/${encodeURIComponent(id)}`;

export const hasAdminToken = () => Boolean(tokens.admin);

/**
 * Throws `ApiError` for a failure, and `Cancelled` if the user gives no token.
 * @param {string} path
 * @param {Options} options
 */
export async function request(path, options = {}) {
  const role = path.startsWith("v1/admin/") ? "admin" : "api";
  // What was typed as the API token may be the admin's, so either is tried for either.
  const best = () => tokens.admin ?? tokens.api;
  for (;;) {
    const token = best();
    const response = role === "admin" && !token ? null : await send(path, options, token);
    if (response && response.status !== 401) {
      if (role === "admin") tokens.admin ??= token;
      keepTokens();
      if (role === "admin") update({ isAdmin: true });
      if (!response.ok) throw new ApiError(await problemOf(response));
      return response;
    }
    if (best() !== token) continue;
    const wasRefused = token !== undefined && token === tokens[role];
    if (token === tokens.admin) delete tokens.admin;
    if (role === "api" && token === tokens.api) delete tokens.api;
    keepTokens();
    update({ isAdmin: false });
    if (options.mayAsk === false) throw new Cancelled();
    if (role === "api" && best()) continue;
    // Requests that fail together share one question.
    asking ??= askForToken(role, wasRefused)
      .then((given) => void (tokens[role] = given))
      .finally(() => asking = null);
    await asking;
  }
}

/**
 * @template Answer
 * @param {string} path
 * @param {Options} [options]
 * @returns {Promise<Answer>}
 */
export const requestJson = async (path, options) => (await request(path, options)).json();

/**
 * @param {string} path
 * @param {Options} options
 * @param {string | undefined} token
 */
async function send(path, { method, query = {}, headers: given, body, json, signal, patience }, token) {
  const url = new URL(path, document.baseURI);
  for (const [name, value] of Object.entries(query)) {
    if (value !== undefined && value !== "") url.searchParams.set(name, String(value));
  }
  const headers = new Headers(given);
  if (token) headers.set("Authorization", `Bearer ${token}`);
  if (json) headers.set("Content-Type", "application/json");
  try {
    return await fetch(url, {
      method,
      headers,
      body: json ? JSON.stringify(json) : body,
      cache: "no-store",
      signal: patience ? AbortSignal.timeout(patience) : signal,
    });
  } catch (cause) {
    signal?.throwIfAborted();
    throw new Error("the server did not answer; check that it is running, and try again", { cause });
  }
}

/**
 * @param {Response} response
 * @returns {Promise<Problem>}
 */
async function problemOf(response) {
  // A proxy in between may answer with a page of its own.
  const problem = await response.json().catch(() => null);
  return problem?.detail
    ? problem
    : { code: "unknown", detail: `the server answered with status ${response.status}` };
}

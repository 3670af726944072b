// Requests to the server, with a token when it wants one.

/** @import { Problem } from "./types.d.ts" */
import { askForToken, Cancelled, offerWays } from "./dialogs.js";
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

/** @typedef {{ session: string, name: string, actions: string[] }} SignedIn */

/** @type {{ admin?: string, api?: string, user?: SignedIn, departure?: { state: string, verifier: string } }} */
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

export const hasToken = () => Boolean(tokens.user ?? tokens.admin ?? tokens.api);

export const userName = () => tokens.user?.name;

/**
 * Whether to offer what takes one of the admin's actions. Without a user, the page asks for the token when it is needed.
 * @param {"ServerInfo" | "ManageMessages" | "ManageStore" | "ManageUsers"} action
 */
export const offers = (action) => tokens.user?.actions.includes(`admin:${action}`) ?? true;

function keepTokens() {
  useStorage((storage) => storage.setItem("tokens", JSON.stringify(tokens)));
  update({ hasToken: hasToken() });
}

/** @param {unknown} json */
async function offer(json) {
  const response = await send("sign-in", { method: "POST", json }, undefined);
  if (!response.ok) throw new ApiError(await problemOf(response));
  return response.json();
}

const wayBack = () => new URL("./", document.baseURI).href;

/** Redeems the code in the link that `tannery serve` prints, or the one that the provider has sent the browser back with. */
export async function signIn() {
  const [{ departure }, answer] = [tokens, new URLSearchParams(location.search)];
  if (departure && answer.get("state") === departure.state) {
    history.replaceState(null, "", location.pathname);
    delete tokens.departure;
    keepTokens();
    if (!answer.has("code")) throw new Error(`the provider did not sign you in: ${answer.get("error")}`);
    tokens.user = await offer({
      code: answer.get("code"),
      verifier: departure.verifier,
      way_back: wayBack(),
    });
    keepTokens();
  }
  const code = new URLSearchParams(location.hash.slice(1)).get("sign-in");
  if (!code) return;
  history.replaceState(null, "", location.pathname + location.search);
  tokens.admin = (await offer({ code })).session;
  delete tokens.user;
  keepTokens();
}

/**
 * A user starts over with a page of their own, so this returns only with a token.
 * @param {"admin" | "api"} role
 * @param {boolean} wasRefused
 * @returns {Promise<void>}
 */
async function ask(role, wasRefused) {
  send("sign-in", {}, undefined).then((response) => response.json()).then(offerWays, () => {});
  const given = await askForToken(role, wasRefused);
  if ("token" in given) return void (tokens[role] = given.token);
  if ("provider" in given) {
    const { url, ...departure } = await offer({ way_back: wayBack() });
    tokens.departure = departure;
    keepTokens();
    location.assign(url);
  } else {
    tokens.user = await offer(given);
    keepTokens();
    location.reload();
  }
  throw new Cancelled();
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

export const hasAdminToken = () => Boolean(tokens.user ? offers("ServerInfo") : tokens.admin);

/**
 * Throws `ApiError` for a failure, and `Cancelled` if the user gives no token.
 * @param {string} path
 * @param {Options} options
 */
export async function request(path, options = {}) {
  const role = path.startsWith("v1/admin/") ? "admin" : "api";
  // What was typed as the API token may be the admin's, so either is tried for either.
  const best = () => tokens.user?.session ?? tokens.admin ?? tokens.api;
  for (;;) {
    const token = best();
    const response = role === "admin" && !token ? null : await send(path, options, token);
    if (response && response.status !== 401) {
      if (role === "admin" && !tokens.user) tokens.admin ??= token;
      keepTokens();
      if (role === "admin") update({ isAdmin: offers("ServerInfo") });
      if (!response.ok) throw new ApiError(await problemOf(response));
      return response;
    }
    if (best() !== token) continue;
    const wasRefused = token !== undefined && token === tokens[role];
    delete tokens.user;
    if (token === tokens.admin) delete tokens.admin;
    if (role === "api" && token === tokens.api) delete tokens.api;
    keepTokens();
    update({ isAdmin: false });
    if (options.mayAsk === false) throw new Cancelled();
    if (role === "api" && best()) continue;
    // Requests that fail together share one question.
    asking ??= ask(role, wasRefused).finally(() => asking = null);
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

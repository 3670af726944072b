// The questions that the page asks.

import { fill, find, input, part, withCode } from "./dom.js";

/** The user declined to go on, which is not an error to report. */
export class Cancelled extends Error {}

/**
 * Gives the value of the button that was pressed.
 * @param {string} id
 * @returns {Promise<string>}
 */
function ask(id) {
  const dialog = find(id, HTMLDialogElement);
  dialog.returnValue = "";
  if (!dialog.open) dialog.showModal();
  return new Promise((resolve, reject) => {
    const settle = () => dialog.returnValue ? resolve(dialog.returnValue) : reject(new Cancelled());
    dialog.addEventListener("close", settle, { once: true });
  });
}

/**
 * Throws `Cancelled` unless the user agrees.
 * @param {string} question
 * @param {string} verb
 */
export function confirmAction(question, verb) {
  fill(part("question"), question);
  fill(part("confirm"), verb);
  return ask("confirm-dialog");
}

/**
 * @param {"admin" | "api"} role
 * @param {boolean} wasRefused
 * @returns {Promise<{ token: string } | { access_key: string, secret_key: string } | { provider: true }>}
 */
export async function askForToken(role, wasRefused) {
  const help = (role === "admin" ? "" : "Enter the server’s `api_token`, or the admin token. ") +
    "The admin token is the setting `admin_token`, or else it is in the server’s data directory: run " +
    "`cat data/admin-token`, or `cat tannery-store/admin-token` if `tannery init` made the store. " +
    "On a terminal, `tannery serve` prints a link that signs you in.";
  fill(part("token-title"), role === "admin" ? "This needs the admin token" : "This server needs a token");
  fill(part("token-help"), ...withCode(help));
  part("token-refused").hidden = !wasRefused;
  try {
    const way = await ask("token-dialog");
    const [access_key, secret_key] = [input("own-access-key").value.trim(), input("own-secret-key").value];
    if (way === "keys") return { access_key, secret_key };
    return way === "provider" ? { provider: true } : { token: input("token").value.trim() };
  } finally {
    input("token").value = input("own-secret-key").value = "";
  }
}

/** @param {{ keys: boolean, provider: boolean }} ways Those that the server has besides its tokens. */
export function offerWays({ keys, provider }) {
  part("by-keys").hidden = !keys;
  part("by-provider").hidden = !provider;
}

// The questions that the page asks.

import { fill, find, input, part, withCode } from "./dom.js";

/** The user declined to go on, which is not an error to report. */
export class Cancelled extends Error {}

/**
 * @param {string} id
 * @returns {Promise<void>}
 */
function ask(id) {
  const dialog = find(id, HTMLDialogElement);
  dialog.returnValue = "";
  if (!dialog.open) dialog.showModal();
  return new Promise((resolve, reject) => {
    const settle = () => dialog.returnValue === "yes" ? resolve() : reject(new Cancelled());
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
    await ask("token-dialog");
    return input("token").value.trim();
  } finally {
    input("token").value = "";
  }
}

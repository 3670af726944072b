// The questions that the page asks.

import { element, fill, find, input, part } from "./dom.js";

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
  const code = (/** @type {string} */ text) => element("code", {}, text);
  const help = role === "admin"
    ? [
      "Faults, repair and devices are for the admin. On a terminal, ",
      code("tannery serve"),
      " prints a link that signs you in. The token itself is in the server’s data directory: by default, run ",
      code("cat data/admin-token"),
      ". If ",
      code("TANNERY_ADMIN_TOKEN"),
      " is set, use that.",
    ]
    : ["Enter the server’s ", code("TANNERY_API_TOKEN"), ", or the admin token."];
  fill(part("token-title"), role === "admin" ? "This needs the admin token" : "This server needs a token");
  fill(part("token-help"), ...help);
  part("token-refused").hidden = !wasRefused;
  try {
    await ask("token-dialog");
    return input("token").value.trim();
  } finally {
    input("token").value = "";
  }
}

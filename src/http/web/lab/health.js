// Following a change of the devices.

import { isProblem, messagePath, requestJson } from "../api.js";
import { reloadMessages } from "./messages.js";
import { state, update } from "../state.js";
import { loadStatus } from "./totals.js";

/** Fetches anew all that follows the devices: the status, the list, and the chosen message's health. */
export async function loadHealth() {
  const { message } = state;
  const gone = (/** @type {unknown} */ error) => {
    if (!isProblem(error, "no_such_message")) throw error;
    return null;
  };
  const [health] = await Promise.all([
    message && requestJson(`${messagePath(message.id)}/info`).catch(gone),
    loadStatus(),
    reloadMessages(),
  ]);
  if (state.message === message) update({ health });
}

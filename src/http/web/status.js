// The server's health, which the page follows while it is in view.

import { isProblem, messagePath, requestJson } from "./api.js";
import { loadDevices } from "./devices.js";
import { element, fill, part } from "./dom.js";
import { count, number, sentence } from "./format.js";
import { reloadMessages } from "./messages.js";
import { state, update, watch } from "./state.js";

const POLL_MILLISECONDS = 10_000;

/** Returns whether anything has changed. */
export async function loadStatus(mayAsk = true) {
  const status = await requestJson("v1/status", { mayAsk });
  const hasChanged = JSON.stringify(status) !== JSON.stringify(state.status);
  if (hasChanged) update({ status });
  return hasChanged;
}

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

async function poll() {
  try {
    if (state.status && !document.hidden && await loadStatus(false)) {
      await Promise.all([loadHealth(), state.isAdmin && loadDevices(false)]);
    }
    showStatus();
  } catch (error) {
    const cause = error instanceof Error && error.message || "it wants a token";
    fill(part("status"), element("strong", { class: "bad" }, `No status: ${cause}`));
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

function showStatus() {
  const { status } = state;
  if (!status) return;
  const troubles = [
    !status.ready && "not ready for writes",
    status.degraded && `${count(status.degraded, "message")} degraded`,
    status.unreadable && `${number(status.unreadable)} unreadable`,
  ].filter(Boolean);
  fill(
    part("status"),
    element(
      "span",
      { id: "online" },
      `${status.devices_online} of ${count(status.devices, "device")} online`,
    ),
    ...troubles.map((trouble) => element("strong", { class: "bad" }, ` · ${trouble}`)),
  );
  const warnings = [...status.catalog_problem ? [status.catalog_problem] : [], ...status.warnings];
  const text = warnings.map(sentence).join(" ");
  // A live region speaks whenever it is filled.
  if (part("trouble").textContent !== text.replaceAll("`", "")) {
    fill(
      part("trouble"),
      ...text.split("`").map((piece, rank) => rank % 2 ? element("code", {}, piece) : piece),
    );
  }
  part("trouble").hidden = !text;
}

export function setUpStatus() {
  watch(["status"], showStatus);
  setTimeout(poll, POLL_MILLISECONDS);
}

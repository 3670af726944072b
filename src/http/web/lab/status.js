// The server's health, which the page follows while it is in view.

import { loadDevices } from "./devices.js";
import { element, fill, part, refresh, withCode } from "../dom.js";
import { count, number, sentence } from "../format.js";
import { loadHealth } from "./health.js";
import { state, watch } from "../state.js";
import { loadStatus } from "./totals.js";

const POLL_MILLISECONDS = 10_000;

async function poll() {
  try {
    if (state.status && !document.hidden && await loadStatus(false)) {
      await Promise.all([loadHealth(), state.isAdmin && loadDevices(false)]);
    }
    showStatus();
  } catch (error) {
    const cause = error instanceof Error && error.message || "it wants a token";
    fill(part("status"), element("strong", { class: "bad" }, ...withCode(`No status: ${cause}`)));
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
  // The cards below show each device, and many warnings would push the picture out of view.
  const warnings = [status.catalog_problem ?? [], status.warnings].flat().filter((text) =>
    !text.startsWith("device ")
  );
  refresh(part("trouble"), ...withCode(warnings.map(sentence).join(" ")));
  part("trouble").hidden = warnings.length === 0;
}

export function setUpStatus() {
  watch(["status"], showStatus);
  setTimeout(poll, POLL_MILLISECONDS);
}

// Asking before an experiment touches data that somebody may need.

import { confirmAction } from "../dialogs.js";
import { state } from "../state.js";
import { findListed } from "./messages.js";
import { SAMPLE_ID, SEALED_SAMPLE_ID } from "./sample.js";

/** The messages that were stored on this page, or given up to it. @type {Set<string>} */
const experiments = new Set();
let mayTouchDevices = false;

/** @param {string} id */
export const noteExperiment = (id) => experiments.add(id);

/** @param {string} id */
export async function askBeforeDamaging(id) {
  if (experiments.has(id) || id === SAMPLE_ID || id === SEALED_SAMPLE_ID) return;
  await confirmAction(
    `Everyone who reads “${id}” meets these faults until you clear them, and enough of them make it unreadable.`,
    "Inject faults",
  );
  noteExperiment(id);
}

/** Unlike faults, a device's state concerns every message. */
export async function askBeforeFailingDevices() {
  const samples = [SAMPLE_ID, SEALED_SAMPLE_ID].filter(findListed).length;
  if (mayTouchDevices || (state.status?.messages ?? 0) <= samples) return;
  await confirmAction(
    "This simulates failing devices for every message on this server, until you put them back.",
    "Go on",
  );
  mayTouchDevices = true;
}

// Fetching the store's totals.

import { requestJson } from "../api.js";
import { state, update } from "../state.js";

/** Returns whether anything has changed. */
export async function loadStatus(mayAsk = true) {
  const status = await requestJson("v1/status", { mayAsk });
  const hasChanged = JSON.stringify(status) !== JSON.stringify(state.status);
  if (hasChanged) update({ status });
  return hasChanged;
}

// The first screen, which follows the server while it is in view.

/** @import { Device, Status, StoreEvent, Task } from "../types.d.ts" */
import { onPress } from "../actions.js";
import { hasToken, offers, requestJson } from "../api.js";
import { Cancelled } from "../dialogs.js";
import { part } from "../dom.js";
import { state } from "../state.js";
import { showCluster } from "./cluster.js";
import { showDevices } from "./devices.js";
import { setUpEvents, showEvents } from "./events.js";
import { showAnswers, showNoAnswer } from "./health.js";

const POLL_MILLISECONDS = 3000;

/** A server that hangs must not leave "Your data is safe" standing. */
const PATIENCE_MILLISECONDS = 20_000;

let turns = 0;
let wantsToken = false;

/** @param {boolean} mayAsk */
async function fetchAdminParts(mayAsk) {
  /** @type {{ devices: Device[] }} */
  const { devices } = await requestJson("v1/admin/devices", { mayAsk, patience: PATIENCE_MILLISECONDS });
  const options = { mayAsk: false, patience: PATIENCE_MILLISECONDS };
  /** @type {[{ tasks: Task[] }, { events: StoreEvent[] }]} */
  const [{ tasks }, { events }] = await Promise.all([
    requestJson("v1/admin/tasks", options),
    requestJson("v1/admin/events", options),
  ]);
  return { devices, tasks, events };
}

/**
 * The devices are fetched even if the status fails, since they answer without the catalog.
 * @param {boolean} isByUser Only then may a token be asked for, or a new one be tried as the admin's.
 */
async function load(isByUser) {
  const turn = ++turns;
  /** @type {Status | Error} */
  const status = await requestJson("v1/status", { mayAsk: isByUser, patience: PATIENCE_MILLISECONDS })
    .catch((error) => error);
  const mayBeAdmin = state.isAdmin || isByUser && hasToken() && offers("ServerInfo");
  const admin = mayBeAdmin ? await fetchAdminParts(false).catch(() => null) : null;
  if (turn !== turns) return;
  wantsToken = status instanceof Cancelled;
  if (status instanceof Error) showNoAnswer(status);
  else showAnswers(status, admin?.tasks ?? []);
  showCluster(status instanceof Error ? null : status);
  part("signed-out").hidden = state.isAdmin;
  part("admin-only").hidden = !admin;
  if (!admin) return;
  showDevices(admin.devices, () => load(false));
  showEvents(admin.events);
}

export const showOverview = () => load(true);

async function poll() {
  const isWatched = !document.hidden && !part("overview").hidden;
  if (isWatched && !wantsToken && !part("token-dialog").hasAttribute("open")) await load(false);
  setTimeout(poll, POLL_MILLISECONDS);
}

export function setUpOverview() {
  setUpEvents();
  onPress(part("sign-in"), async () => {
    await fetchAdminParts(true);
    await load(true);
    part("devices-title").focus({ preventScroll: true });
  });
  setTimeout(poll, POLL_MILLISECONDS);
}

// The server's health, and the devices with their switches.

/** @import { Device } from "./types.d.ts" */
import { onPress } from "./actions.js";
import { requestJson } from "./api.js";
import { element, fill, part, quiet } from "./dom.js";
import { count, percent, size } from "./format.js";
import { state, update, watch } from "./state.js";

export async function loadStatus() {
  update({ status: await requestJson("v1/status") });
}

/** @type {Promise<void> | null} */
let loading = null;

/** The server lists every shard for this, so overlapping calls share one request. */
export function loadDevices(mayAsk = true) {
  return loading ??= requestJson("v1/admin/devices", { mayAsk })
    .then((/** @type {{ devices: Device[] }} */ { devices }) => {
      fill(part("devices"), ...devices.map(card));
      fill(part("show-devices"), "Refresh");
    })
    .finally(() => loading = null);
}

/** @param {Device} device */
function card(device) {
  const name = `Device ${device.device}`;
  const toggle = element(
    "button",
    { role: "switch", "aria-label": `${name} online` },
    name,
    element("span", { class: "switch" }),
  );
  const health = element("div");
  const item = element("li", { title: device.location }, toggle, health);
  const show = () => {
    const errors = device.read_errors + device.checksum_errors + device.write_errors;
    const troubles = [
      device.problem,
      errors && count(errors, "error"),
      device.latency_ms && `${device.latency_ms} ms slower`,
      device.error_rate && `fails ${percent(device.error_rate)} of requests`,
    ].filter(Boolean);
    toggle.ariaChecked = String(device.state !== "offline");
    item.classList.toggle("unwell", device.state !== "online");
    fill(
      health,
      quiet(device.state, device.used_bytes !== null && ` · ${size(device.used_bytes)}`),
      troubles.length > 0 && element("p", { class: "bad" }, troubles.join(" · ")),
    );
  };
  onPress(toggle, async () => {
    // Fields that are left out would return to normal.
    const { latency_ms, error_rate } = device;
    const json = { state: device.state === "offline" ? "online" : "offline", latency_ms, error_rate };
    device = await requestJson(`v1/admin/devices/${device.device}`, { method: "PUT", json });
    show();
    await loadStatus();
  });
  show();
  return item;
}

export function setUpDevices() {
  onPress(part("show-devices"), () => loadDevices().then(loadStatus));
  watch(["status"], () => {
    const { status } = state;
    if (!status) return;
    const warning = !status.ready && element("strong", { class: "bad" }, " · not ready for writes");
    fill(part("status"), `${status.devices_online} of ${count(status.devices, "device")} online`, warning);
  });
}

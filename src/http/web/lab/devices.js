// The devices, with switches that simulate their failure.

/** @import { Device } from "../types.d.ts" */
import { onPress } from "../actions.js";
import { requestJson } from "../api.js";
import { element, fill, part, quiet, withCode } from "../dom.js";
import { count, errorsOf, percent, realStateOf, simulationOf, size } from "../format.js";
import { state, update, watch } from "../state.js";
import { askBeforeFailingDevices } from "./consent.js";
import { loadHealth } from "./health.js";

/** @type {Promise<void> | null} */
let loading = null;

/** The cards stay, so that the keyboard's focus does. @type {((device: Device) => void)[]} */
let cards = [];

/** The server lists every shard for this, so overlapping calls share one request. */
export function loadDevices(mayAsk = true) {
  return loading ??= requestJson("v1/admin/devices", { mayAsk })
    .then((/** @type {{ devices: Device[] }} */ { devices }) => update({ devices }))
    .finally(() => loading = null);
}

/**
 * Simulates a state on some devices, and leaves their latency and error rate as they are.
 * @param {number[]} numbers
 * @param {Device["simulated"]} simulated
 */
export async function simulate(numbers, simulated) {
  // A list that is on its way would undo what is shown here.
  await loading;
  for (const number of numbers) {
    const { latency_ms, error_rate } = state.devices[number];
    const json = { state: simulated, latency_ms, error_rate };
    const device = await requestJson(`v1/admin/devices/${number}`, { method: "PUT", json });
    update({ devices: state.devices.with(number, device), read: null });
  }
  if (numbers.length) await loadHealth();
}

/** @param {number} number */
function addCard(number) {
  const name = `Device ${number}`;
  const toggle = element(
    "button",
    { role: "switch", "aria-label": `${name} online` },
    name,
    element("span", { class: "switch" }),
  );
  const lie = element("button", { class: "link", "aria-label": `${name} lies` });
  const [summary, troubles] = [quiet(), element("p", { class: "bad" })];
  const item = element("li", {}, toggle, element("div", {}, summary, lie), troubles);
  /** @type {(simulated: Device["simulated"]) => Promise<void>} */
  const flip = async (simulated) => {
    if (state.devices[number].simulated === simulated) return simulate([number], "online");
    // The card may be older than the disk's death, and a simulation would keep it off once it is back.
    await loadDevices();
    const { absent, problem } = state.devices[number];
    if (absent) throw new Error(`device ${number} is really offline, so nothing was simulated: ${problem}`);
    await askBeforeFailingDevices();
    await simulate([number], simulated);
  };
  onPress(toggle, () => flip("offline"));
  onPress(lie, () => flip("lying"));
  part("devices").append(item);
  return (/** @type {Device} */ device) => {
    const [real, simulation, errors] = [realStateOf(device), simulationOf(device), errorsOf(device)];
    const remarks = [
      real !== "online" && device.problem,
      errors && count(errors, "error"),
      device.lies && `caught in ${count(device.lies, "lie")}`,
      device.latency_ms && `${device.latency_ms} ms slower`,
      device.error_rate && `fails ${percent(device.error_rate)} of requests`,
    ];
    const states = [
      real !== "online" && `really ${real}`,
      simulation && `simulated: ${simulation}`,
      device.state === "online" && !simulation && `online · ${size(device.used_bytes ?? 0)}`,
    ];
    const isOff = state.status?.fault_injection === false;
    item.title = device.location;
    item.classList.toggle("unwell", real !== "online");
    item.classList.toggle("simulated", Boolean(simulation));
    toggle.ariaChecked = String(device.state !== "offline");
    toggle.disabled = isOff || device.absent && device.simulated !== "offline";
    lie.disabled = isOff || device.absent && device.simulated !== "lying";
    lie.ariaPressed = String(device.simulated === "lying");
    fill(lie, device.simulated === "lying" ? "stop" : "lie");
    fill(summary, states.filter(Boolean).join(", "));
    fill(troubles, ...withCode(remarks.filter(Boolean).join(" · ")));
  };
}

function showDevices() {
  const { devices } = state;
  if (cards.length !== devices.length) {
    fill(part("devices"));
    cards = devices.map(({ device }) => addCard(device));
    fill(part("show-devices"), "Refresh");
  }
  devices.forEach((device, number) => cards[number](device));
}

export function setUpDevices() {
  onPress(part("show-devices"), () => loadDevices().then(loadHealth));
  watch(["devices", "status"], showDevices);
}

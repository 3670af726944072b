// The devices, and replacing and draining them.

/** @import { Device } from "../types.d.ts" */
import { notify } from "../actions.js";
import { request, requestJson } from "../api.js";
import { confirmAction } from "../dialogs.js";
import { element, part, quiet, refresh, withCode } from "../dom.js";
import { count, errorsOf, number, realStateOf, sentence, simulationOf, size } from "../format.js";
import { action, badge, meter, table } from "./table.js";

/** @type {Record<string, string>} */
const CAUSES = {
  slow: "it answers much later than the others",
  lying: "it returned wrong bytes under valid checksums",
};

/** @param {Device} device */
const pathOf = ({ device }) => `v1/admin/devices/${device}`;

/** @param {Device} device */
async function rebuild(device) {
  /** @type {{ rebuilt: number, failed: number }} */
  const { rebuilt, failed } = await requestJson(`${pathOf(device)}/replace`, { method: "POST" });
  if (failed) throw new Error(`${count(failed, "shard")} could not be rebuilt; the recent events say why`);
  notify(`Device ${device.device} is in use. Rebuilt ${count(rebuilt, "shard")}.`);
}

/** @param {Device} device */
async function replace(device) {
  await confirmAction(
    `Replace device ${device.device}? First mount an empty disk at its location. ` +
      "If the old disk can come back, wait for that instead.",
    "Replace",
  );
  await rebuild(device);
}

/** @param {Device} device */
async function drain(device) {
  await confirmAction(
    `Drain device ${device.device}? Its data moves to the other devices, which get fuller, and it takes no more.`,
    "Drain",
  );
  /** @type {{ failed: number, reasons: string[] }} */
  const { failed, reasons } = await requestJson(`${pathOf(device)}/drain`, { method: "POST" });
  if (failed) {
    throw new Error(
      `keep device ${device.device} plugged in: ${count(failed, "blob")} did not move; ${reasons.join("; ")}`,
    );
  }
  notify(`Device ${device.device} is drained, and may be unplugged.`);
}

/** @param {Device} device */
const endSimulation = (device) => request(pathOf(device), { method: "PUT", json: {} });

/** @param {Device} device */
function condition(device) {
  if (device.duty === "drained") return [badge("drained"), quiet("It may be unplugged.")];
  if (device.duty === "new") return [badge("new"), quiet("It is listed, and waits to be added.")];
  const [real, simulation] = [realStateOf(device), simulationOf(device)];
  const cause = real !== "online" && (device.problem ?? CAUSES[real]);
  return [
    real === "online" ? !simulation && badge(real, "good") : badge(real, "bad"),
    Boolean(simulation) && badge(`simulated: ${simulation}`, "simulated"),
    device.duty === "draining" && badge("draining"),
    cause ? quiet(...withCode(cause.startsWith(device.location) ? `${cause}.` : sentence(cause))) : null,
  ];
}

/** @param {Device} device */
function room({ device, free_bytes: free, total_bytes: total }) {
  if (free === null || !total) return [];
  return [
    meter(1 - free / total, `Space in use on device ${device}`),
    `${size(free)} free of ${size(total)}`,
  ];
}

/**
 * @param {Device[]} devices
 * @param {() => Promise<void>} reload
 */
export function showDevices(devices, reload) {
  const hasZones = devices.some(({ zone }) => zone);
  const row = (/** @type {Device} */ device) => {
    /** @type {(text: string, label: string, work: (device: Device) => Promise<unknown>) => HTMLElement} */
    const button = (text, label, work) =>
      action(text, `${label} device ${device.device}`, async () => {
        await work(device);
        await reload();
        if (document.activeElement === document.body) part("devices-title").focus({ preventScroll: true });
      });
    const [isNew, isLeaving] = [device.duty === "new", device.duty !== "serving"];
    return [
      [`Device ${device.device}`, element("p", { class: "quiet" }, device.location)],
      condition(device),
      ...hasZones ? [device.zone] : [],
      room(device),
      [number(errorsOf(device)), device.lies > 0 && quiet(count(device.lies, "wrong symbol"))],
      [
        Boolean(simulationOf(device)) && button("End simulation", "End simulation of", endSimulation),
        isLeaving && !device.absent && button("Use again", "Use again", rebuild),
        isNew && button("Add", "Add", rebuild),
        !isNew && (device.absent || realStateOf(device) !== "online" && !isLeaving) &&
        button("Replace", "Replace", replace),
        !isNew && device.duty !== "drained" && button("Drain", "Drain", drain),
      ],
    ];
  };
  const headings = ["Device", "State", ...hasZones ? ["Zone"] : [], "Space", "Errors", "Actions"];
  refresh(part("devices"), table(headings, devices.map(row)));
}

// Injecting and clearing faults, and repairing.

import { notify, onPress } from "../actions.js";
import { adminPath, request, requestJson } from "../api.js";
import { showCodeword } from "./codeword.js";
import { askBeforeDamaging } from "./consent.js";
import { loadDevices } from "./devices.js";
import { fill, find, input, part, select } from "../dom.js";
import { count } from "../format.js";
import { chosenSymbol } from "./read.js";
import { chosenMessage, state, update, watch } from "../state.js";
import { loadHealth } from "./health.js";

/** @type {Record<string, string>} */
const HINTS = {
  silent: "Wrong bytes under a valid checksum, so nothing looks amiss.",
  bitrot: "Wrong bytes that fail their checksum.",
  erase: "The device returns an error.",
  uniform: "Scattered at random.",
  burst: "In runs on the disks.",
  neighborhood: "At every position that shares a vertex with the chosen symbol.",
  forged: "Placed so that both vertices of the chosen symbol still look valid.",
  crafted: "The attack that fools the adaptive decoder about the chosen symbol.",
};

function showChange() {
  update({ read: null });
  return Promise.all([showCodeword(), loadHealth()]);
}

/** @param {Record<string, string | number | undefined>} corruption */
export async function inject(corruption) {
  /** @type {{ corrupted: number }} */
  const { corrupted } = await requestJson(`${adminPath(chosenMessage().id)}/corrupt`, {
    method: "POST",
    json: corruption,
  });
  await showChange();
  return corrupted;
}

export async function clearFaults() {
  await request(`${adminPath(chosenMessage().id)}/faults`, { method: "DELETE" });
  await showChange();
}

export async function repair() {
  /** @type {{ repaired: number, shards: number, unreachable_shards: number, lying_devices: number[] }} */
  const report = await requestJson(`${adminPath(chosenMessage().id)}/repair`, { method: "POST" });
  await Promise.all([showChange(), loadDevices()]);
  const done = report.repaired
    ? `Repaired ${count(report.repaired, "symbol")} in ${count(report.shards, "shard")}.`
    : "Found nothing to repair.";
  const remarks = [
    done,
    report.unreachable_shards && `Could not reach ${count(report.unreachable_shards, "shard")}.`,
    ...report.lying_devices.map((device) => `Device ${device} lied.`),
  ];
  notify(remarks.filter(Boolean).join(" "));
}

const isAimed = () => ["neighborhood", "forged", "crafted"].includes(select("pattern").value);

function showChoices() {
  const [kind, pattern] = [select("kind").value, select("pattern").value];
  input("rate").disabled = isAimed();
  input("rate").ariaValueText = `${input("rate").value}%`;
  select("mask").disabled = kind === "erase" || ["forged", "crafted"].includes(pattern);
  fill(part("rate-text"), isAimed() ? "aimed" : `${input("rate").value}%`);
  fill(part("fault-hint"), `${HINTS[kind]} ${HINTS[pattern]}`);
}

export function setUpFaults() {
  part("fault-form").addEventListener("input", showChoices);
  showChoices();
  onPress(part("inject"), async () => {
    await askBeforeDamaging(chosenMessage().id);
    const corrupted = await inject({
      kind: select("kind").value,
      pattern: select("pattern").value,
      mask: select("mask").value,
      ...isAimed() ? { target: chosenSymbol() } : { rate: input("rate").valueAsNumber / 100 },
    });
    notify(`Injected ${count(corrupted, "fault")}.`);
  });
  onPress(part("clear"), async () => {
    await clearFaults();
    notify("Cleared the injected faults.");
  });
  onPress(part("repair"), repair);
  onPress(part("show-faults"), () => showCodeword(undefined, true));
  watch(["message", "status"], () => {
    const isOff = state.status?.fault_injection === false;
    find("fault-fields", HTMLFieldSetElement).disabled = !state.message?.symbols;
    find("inject", HTMLButtonElement).disabled = isOff;
    part("injection-off").hidden = !isOff;
  });
}

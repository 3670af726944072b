// The tour's later steps. Each does something to the sample, and returns what to say about the outcome.

import { adminPath, messagePath, request, requestJson } from "../api.js";
import { loadDevices, simulate } from "./devices.js";
import { askBeforeFailingDevices } from "./consent.js";
import { clearFaults, inject } from "./faults.js";
import { asText, count, number, percent } from "../format.js";
import { readDamaged, readSymbol, resetDecoder } from "./read.js";
import { chooseSample, SAMPLE, SAMPLE_ID, sampleText } from "./sample.js";
import { chosenMessage, state } from "../state.js";

const TARGET = 1001;

/** The devices that are switched off or lying only by simulation. */
export const meddledWith = () =>
  state.devices.filter(({ simulated }) => ["offline", "lying"].includes(simulated)).map(({ device }) =>
    device
  );

export const restoreDevices = () => simulate(meddledWith(), "online");

/** Shows a sample without faults, on devices that are well. */
async function startAfresh(seal = false) {
  await loadDevices();
  await restoreDevices();
  await chooseSample(seal);
  await clearFaults();
  resetDecoder();
}

/** A device that is really gone is no part of an experiment. */
const usedDevices = () =>
  [...new Set(state.codeword?.homes)].filter((number) => !state.devices[number].absent).sort((
    first,
    second,
  ) => first - second);

async function downloadOutcome() {
  const text = await (await request(messagePath(chosenMessage().id))).text();
  return text === sampleText() ? "every byte was right" : "it is not the text that this page stores";
}

export async function loseDevices() {
  await askBeforeFailingDevices();
  await startAfresh();
  const [all, lost] = [usedDevices(), chosenMessage().device_losses_tolerated];
  if (lost === 0) return "The sample cannot lose a device on this server, because too few are online.";
  await simulate(all.slice(0, lost), "offline");
  return `${lost} of the sample’s ${
    count(all.length, "device")
  } are now switched off, and their positions are grey. ` +
    `The page downloaded the whole sample from the other ${
      all.length - lost
    }, and ${await downloadOutcome()}. ` +
    "A local read needs more of the codeword than is left, so the server decoded all of it." + caveat();
}

/** The sample always has the same code, which may bear more than the store's own. */
function caveat() {
  const protection = state.status?.protection;
  return !protection || protection.startsWith("ag16")
    ? ""
    : ` The sample has the code ag16. Your own messages get another, ${protection}.`;
}

export async function lie() {
  await askBeforeFailingDevices();
  await startAfresh();
  const [liar] = usedDevices();
  await simulate([liar], "lying");
  /** @type {{ lying_devices: number[] }} */
  const { lying_devices } = await requestJson(`${adminPath(SAMPLE_ID)}/repair`, {
    method: "POST",
    query: { dry_run: true },
  });
  const outcome = await downloadOutcome();
  await loadDevices();
  await readDamaged();
  const named = lying_devices.length
    ? `named device ${lying_devices.join(" and ")} as the liar`
    : "found no liar";
  return `Device ${liar} now changes every symbol that it returns, under valid checksums. Its positions are red. ` +
    `The page downloaded the whole sample, and ${outcome}. A check of the codeword ${named}, ` +
    "and reads now steer around it.";
}

/** Aims the crafted attack at one symbol, and reads that symbol. */
async function attackAndRead({ seal = false, decoder = "" } = {}) {
  await startAfresh(seal);
  resetDecoder(decoder);
  const errors = await inject({ pattern: "crafted", target: TARGET });
  await readSymbol({ index: TARGET });
  const truth = sampleText().slice(TARGET * SAMPLE.symbolSize, (TARGET + 1) * SAMPLE.symbolSize);
  const { read, codeword } = state;
  const answer = read && asText(read.hex, SAMPLE.symbolSize);
  const outcome = answer === truth
    ? `The ${read?.decoder} decoder answered “${truth}”, which is right, from ${
      count(read?.queries ?? 0, "position")
    }.`
    : answer
    ? `The ${read?.decoder} decoder was fooled: it answered “${answer}” for “${truth}”.`
    : "The decoder refused to answer.";
  return { errors, share: percent(errors / (codeword?.length ?? 1)), outcome };
}

export async function attack() {
  const { errors, share, outcome } = await attackAndRead({ decoder: "adaptive" });
  return `An attacker who knows the code changed ${number(errors)} positions, only ${share} of them, ` +
    `so that the lines around one symbol agree on a wrong value. ${outcome} ` +
    "It goes by the code alone, which is why it is not the default.";
}

export async function foilAttack() {
  const unsealed = await attackAndRead();
  const foiled = "After the same attack, the default read found that the symbol’s vertex fails its hash, " +
    `and went further afield until the hashes agreed. ${unsealed.outcome}`;
  if (!state.status?.sealing) return foiled;
  const { outcome } = await attackAndRead({ seal: true });
  return `${foiled} The copy on show is sealed, so the attacker could not even aim. ` +
    `${outcome} Now try Audit, which vouches for the whole message from a small sample.`;
}
